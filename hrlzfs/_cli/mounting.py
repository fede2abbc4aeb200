"""The commands `mount` and `unmount`."""

import click

from hrlzfs._cli.completion import FOLDER
from hrlzfs._cli.options import SIZE, archive_argument, at_option, original_names_option
from hrlzfs._cli.terminal import terminal

_folder_argument = click.argument("folder", metavar="DIR", type=FOLDER)


@click.command()
@archive_argument
@_folder_argument
@click.option(
    "--overlay", type=FOLDER, metavar="CHANGES", help="Allow writing, into the folder CHANGES."
)
@at_option
@click.option("--follow", is_flag=True, help="Show each new snapshot as it is made.")
@click.option("--foreground", is_flag=True, help="Stay on the terminal; Ctrl-C unmounts.")
@click.option("--cache-size", type=SIZE, help="Memory for decoded data, such as 1G [256M].")
@click.option("--list-indexes", is_flag=True, help="List the .fai and .dict files too.")
@original_names_option
@click.option("--allow-other", is_flag=True, help="Admit other users who can read ARCHIVE.")
def mount(
    archive: str,
    folder: str,
    overlay: str | None,
    at: str | None,
    follow: bool,
    foreground: bool,
    cache_size: int | None,
    list_indexes: bool,
    original_names: bool,
    allow_other: bool,
) -> None:
    """Show an archive as a folder, which is read-only without --overlay.

    Returns once DIR is readable. DIR must be empty, and is made if it is missing. Beside g.fa, the
    indexes g.fa.fai and g.dict open by name. The cause of a failed read goes to
    ~/.local/state/hrlzfs/mount.log, or with --foreground to standard error.

    \b
    Examples:
      hrlzfs mount genomes.hrlz mnt/
      samtools faidx mnt/strain7.fa contig_3:1000-2000
      hrlzfs mount genomes.hrlz mnt/ --overlay changes/
      hrlzfs mount genomes.hrlz /srv/genomes --allow-other --follow --cache-size 2G
      hrlzfs mount genomes.hrlz paper/ --at paper-2026
    """
    chosen = {"--overlay": overlay is not None, "--at": at is not None, "--follow": follow}
    if len(flags := [flag for flag, is_given in chosen.items() if is_given]) > 1:
        raise click.UsageError(f"{flags[0]} and {flags[1]} can't be used together.")

    from hrlzfs._mount import daemon

    daemon.mount(
        archive,
        folder,
        foreground=foreground,
        cache_size=cache_size,
        list_indexes=list_indexes,
        original_names=original_names,
        allow_other=allow_other,
        overlay=overlay,
        at=at,
        follow=follow,
        note=terminal.note,
    )


@click.command()
@_folder_argument
def unmount(folder: str) -> None:
    """End a mount, or clear away one that has died.

    \b
    Examples:
      hrlzfs unmount mnt/
    """
    from hrlzfs._mount import mountpoint

    mountpoint.unmount(folder)
