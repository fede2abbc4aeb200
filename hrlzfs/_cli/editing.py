"""`rm`, `mv`, `repack`, `repair` and `commit`."""

import gc
import os
import shlex
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from hrlzfs._cli.completion import FOLDER, STORED_NAME
from hrlzfs._cli.options import (
    archive_argument,
    parity_option,
    with_edit_options,
    with_queue_options,
)
from hrlzfs._cli.stdout import keeps_raw_bytes, print_rows
from hrlzfs._cli.terminal import terminal
from hrlzfs._cli.units import counted, duration, scaled
from hrlzfs._printable import escaped, some_of

if TYPE_CHECKING:
    from hrlzfs._archive.catalog_edit import EntryChange
    from hrlzfs._archive.transaction import EditOptions

_SHOWN_STAYING = _SHOWN_KEPT = 8


@click.command()
@archive_argument
@click.argument("names", nargs=-1, required=True, metavar="NAME...", type=STORED_NAME)
@with_edit_options
def rm(archive: str, names: tuple[str, ...], edit_options: "EditOptions") -> None:
    """Remove files from an archive.

    A NAME may be a folder or a glob. Earlier snapshots keep the files, so restore can bring them
    back, and anyone with the archive can read them with --at, until repack.

    \b
    Examples:
      hrlzfs rm genomes.hrlz withdrawn.fa
      hrlzfs rm genomes.hrlz run3/ '*.log'
    """
    from hrlzfs._edit.removing import remove

    gc.disable()  # It would find nothing among the entries.
    gone = remove(archive, names, edit_options)
    if edit_options.dry_run:
        _print_names(("D", name) for name in gone if not name.endswith(b"/"))
        terminal.note(f"dry run: would remove {_files_and_folders(gone)}")
        return
    note_mounts(archive)
    terminal.note(f"{archive}: removed {_files_and_folders(gone)}")
    note_leftovers(archive)


@click.command()
@archive_argument
@click.argument("old", type=STORED_NAME)
@click.argument("new", type=STORED_NAME)
@with_edit_options
def mv(archive: str, old: str, new: str, edit_options: "EditOptions") -> None:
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
    old_names, names = move(archive, old, new, True, edit_options)
    if edit_options.dry_run:
        pairs = zip(old_names, names, strict=True)
        _print_names(("R", *pair) for pair in pairs if not pair[1].endswith(b"/"))
        terminal.note(f"dry run: would move {_files_and_folders(names)}")
        return
    note_mounts(archive)
    terminal.note(f"{archive}: moved {_files_and_folders(names)}")


@click.command()
@archive_argument
@parity_option
@with_edit_options
def repack(archive: str, parity: float | None, edit_options: "EditOptions") -> None:
    """Build an archive again in place, and purge its history.

    Only the latest snapshot and the tagged ones are kept, and nothing is left of other files. The
    result is in the newest format, and is read back before it replaces the old file.

    \b
    Examples:
      hrlzfs repack genomes.hrlz
      hrlzfs repack genomes.hrlz --parity 10
    """
    from hrlzfs._edit.repacking import repack_archive

    started, before = time.monotonic(), os.path.getsize(archive) if os.path.isfile(archive) else 0
    summary, purged, kept_by_tag = repack_archive(archive, terminal, parity, edit_options)
    for tag, names in kept_by_tag.items():
        files = counted(len(names), "removed or replaced file")
        terminal.note(f"the tag {tag} keeps {files} in the archive: {some_of(names, _SHOWN_KEPT)}")
    if edit_options.dry_run:
        terminal.note(f"dry run: would purge {counted(len(purged), 'snapshot')}")
        return
    if purged:
        terminal.note(f"purged {counted(len(purged), 'snapshot')}")
    sizes = f"{scaled(before)} before, now {scaled(summary.archive_bytes)}"
    seconds = duration(time.monotonic() - started)
    terminal.note(f"{archive}: {counted(summary.files, 'file')}, {sizes}, {seconds}")


@click.command()
@archive_argument
@with_queue_options
def repair(archive: str, edit_options: "EditOptions") -> None:
    """Restore a damaged archive from its parity, to the very bytes that were written.

    If the damage is beyond the parity, nothing is changed, and the lost files are named.

    \b
    Examples:
      hrlzfs verify genomes.hrlz || hrlzfs repair genomes.hrlz
    """
    from hrlzfs._edit.repairing import BeyondRepairError, repair_archive

    try:
        mended = repair_archive(archive, terminal, edit_options)
    except BeyondRepairError as error:
        for fault in error.faults:
            terminal.error(fault)
        raise
    for fault in mended:
        terminal.note(fault)
    outcome = "can be repaired" if edit_options.dry_run else "is repaired"
    terminal.note(f"{archive} {outcome if mended else 'needs no repair'}")


@click.command()
@archive_argument
@click.argument("changes", type=FOLDER)
@with_edit_options
def commit(archive: str, changes: str, edit_options: "EditOptions") -> None:
    """Fold an overlay's changes into its archive, and then empty CHANGES.

    Unmount first. Unless the archive was built with --all, whatever isn't FASTA stays in CHANGES.
    After a crash, run it again.

    \b
    Examples:
      hrlzfs commit genomes.hrlz changes/
    """
    from hrlzfs._edit.committing import commit_changes

    summary, removed, altered, changed = commit_changes(archive, changes, terminal, edit_options)
    if edit_options.dry_run:
        print_changes(changed)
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
    if edit_options.dry_run:
        terminal.note(f"dry run: would have {', '.join(done) or 'no file changed'}")
        return
    if done:
        note_mounts(archive)
    terminal.note(
        f"{archive}: {', '.join(done) or 'no file changed'}; {scaled(summary.archive_bytes)}"
    )
    if removed or summary.replaced:
        note_leftovers(archive)


def note_mounts(archive: str) -> None:
    from hrlzfs._mount.mountpoint import mounts_of

    for point in mounts_of(archive, only_plain=True):
        terminal.note(
            f"{point} keeps showing the old files; unmount it and mount it again, "
            "with --follow to see every edit"
        )


def note_leftovers(archive: str) -> None:
    command = shlex.join(["hrlzfs", "repack", archive])
    terminal.note(
        f"removed bases and other data stay in the file until `{command}`, "
        "and anyone can read them with --at"
    )


def print_changes(changes: Iterable["EntryChange"]) -> None:
    """Print the rows of `diff`."""
    _print_names(
        (status, *dict.fromkeys(entry.name for entry in entries if entry))
        for status, *entries in changes
    )


def _print_names(rows: Iterable[tuple[Any, ...]]) -> None:
    """Print rows of a letter and names, which are escaped as by `ls`."""
    listed = list(rows)
    is_taken, raw = {name for _, *names in listed for name in names}.__contains__, keeps_raw_bytes()
    print_rows(
        (status, *(escaped(name, is_taken, raw) for name in names)) for status, *names in listed
    )


def _files_and_folders(names: list[bytes]) -> str:
    folders = sum([name.endswith(b"/") for name in names])
    also = f" and {counted(folders, 'folder')}" if folders else ""
    return counted(len(names) - folders, "file") + also
