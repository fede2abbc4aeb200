"""`rm`, `mv`, `repack`, `repair` and `commit`."""

import gc
import os
import shlex
import time

import click

from hrlzfs._cli.completion import FOLDER, STORED_NAME
from hrlzfs._cli.options import archive_argument, parity_option
from hrlzfs._cli.terminal import terminal
from hrlzfs._cli.units import counted, duration, scaled

_SHOWN_STAYING = 8


@click.command()
@archive_argument
@click.argument("names", nargs=-1, required=True, metavar="NAME...", type=STORED_NAME)
def rm(archive: str, names: tuple[str, ...]) -> None:
    """Remove files from an archive.

    A NAME may be a folder or a glob. Other files may be stored as copies from the removed ones, so
    their bases stay in the archive until repack.

    \b
    Examples:
      hrlzfs rm genomes.hrlz withdrawn.fa
      hrlzfs rm genomes.hrlz run3/ '*.log'
    """
    from hrlzfs._edit.removing import remove

    gc.disable()  # It would find nothing among the entries.
    _report(archive, "removed", remove(archive, names))
    note_leftovers(archive)


@click.command()
@archive_argument
@click.argument("old", type=STORED_NAME)
@click.argument("new", type=STORED_NAME)
def mv(archive: str, old: str, new: str) -> None:
    """Rename or move a file or folder within an archive.

    If NEW is a folder or ends with /, OLD moves into it, and may then be a glob. Nothing is
    overwritten.

    \b
    Examples:
      hrlzfs mv genomes.hrlz strain7.fa strain7-v2.fa
      hrlzfs mv genomes.hrlz 'SRR*' public/
    """
    from hrlzfs._edit.moving import move

    gc.disable()
    _report(archive, "moved", move(archive, old, new, has_escapes=True))


@click.command()
@archive_argument
@parity_option
def repack(archive: str, parity: float | None) -> None:
    """Build an archive again in place, with nothing left of removed files.

    The result is in the newest format, and is read back before it replaces the old file.

    \b
    Examples:
      hrlzfs repack genomes.hrlz
      hrlzfs repack genomes.hrlz --parity 10
    """
    from hrlzfs._edit.repacking import repack_archive

    started, before = time.monotonic(), os.path.getsize(archive) if os.path.isfile(archive) else 0
    summary = repack_archive(archive, terminal, parity)
    sizes = f"{scaled(before)} before, now {scaled(summary.archive_bytes)}"
    seconds = duration(time.monotonic() - started)
    terminal.note(f"{archive}: {counted(summary.files, 'file')}, {sizes}, {seconds}")


@click.command()
@archive_argument
def repair(archive: str) -> None:
    """Restore a damaged archive from its parity, to the very bytes that were written.

    If the damage is beyond the parity, nothing is changed, and the lost files are named.

    \b
    Examples:
      hrlzfs verify genomes.hrlz || hrlzfs repair genomes.hrlz
    """
    from hrlzfs._edit.repairing import BeyondRepairError, repair_archive

    try:
        mended = repair_archive(archive, terminal)
    except BeyondRepairError as error:
        for fault in error.faults:
            terminal.error(fault)
        raise
    for fault in mended:
        terminal.note(fault)
    terminal.note(f"{archive} is repaired" if mended else f"{archive} needs no repair")


@click.command()
@archive_argument
@click.argument("changes", type=FOLDER)
def commit(archive: str, changes: str) -> None:
    """Fold an overlay's changes into its archive, and then empty CHANGES.

    Unmount first. Unless the archive was built with --all, whatever isn't FASTA stays in CHANGES.
    After a crash, run it again.

    \b
    Examples:
      hrlzfs commit genomes.hrlz changes/
    """
    from hrlzfs._edit.committing import commit_changes

    summary, removed, altered = commit_changes(archive, changes, terminal)
    if staying := summary.left_out:
        stay = "stays" if len(staying) == 1 else "stay"
        terminal.note(
            f"{counted(len(staying), 'file')} {stay} in {changes}, where a mount still shows "
            "what the archive doesn't store:"
        )
        for path, reason in staying[:_SHOWN_STAYING]:
            terminal.note(f"  {path}: {reason}")
        if len(staying) > _SHOWN_STAYING:
            terminal.note(f"  and {len(staying) - _SHOWN_STAYING:,} more")
    counts = {
        "added": summary.files - len(summary.replaced),
        "replaced": len(summary.replaced),
        "renamed or touched": altered,
        "removed": removed,
    }
    done = [f"{counted(count, 'file')} {verb}" for verb, count in counts.items() if count]
    if done:
        note_mounts(archive)
    terminal.note(
        f"{archive}: {', '.join(done) or 'no file changed'}; {scaled(summary.archive_bytes)}"
    )
    if removed or summary.replaced:
        note_leftovers(archive)


def note_mounts(archive: str) -> None:
    from hrlzfs._mount.mountpoint import mounts_of

    for point in mounts_of(archive):
        terminal.note(f"{point} keeps showing the old files; unmount it and mount it again")


def note_leftovers(archive: str) -> None:
    command = shlex.join(["hrlzfs", "repack", archive])
    terminal.note(f"removed bases and other data stay in the file until `{command}`")


def _report(archive: str, verb: str, names: list[bytes]) -> None:
    note_mounts(archive)
    folders = sum([name.endswith(b"/") for name in names])
    also = f" and {counted(folders, 'folder')}" if folders else ""
    terminal.note(f"{archive}: {verb} {counted(len(names) - folders, 'file')}{also}")
