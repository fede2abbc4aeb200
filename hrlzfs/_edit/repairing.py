"""`repair`: writes the pages as the parity restores them, and computes their trailer again."""

import os

from hrlzfs._archive.integrity import check_integrity, healers_of, open_for_checking
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, editing
from hrlzfs._archive.workspace import Workspace, refuse_url
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._pack.healing import HealingReader
from hrlzfs._pack.pack_writer import append_trailer, write_slots
from hrlzfs._pack.trailer import PAGE_BYTES
from hrlzfs._progress import Progress, suppressing_warnings

_COPY_BYTES = 1 << 20


class BeyondRepairError(DamagedArchiveError):
    """Has a line for each fault, and for each file that is lost."""

    faults: list[str]


def repair_archive(path: str, progress: Progress, options: EditOptions = NO_OPTIONS) -> list[str]:
    """Restore the bytes that were written, and return a line for each fault that was mended.

    Raises BeyondRepairError, and changes nothing, if the parity isn't enough.
    """
    refuse_url(path)
    with suppressing_warnings(), open_for_checking(path) as store:
        progress.stage("checking", None, "bytes")
        faults, is_repairable = check_integrity(store)
        if faults and not is_repairable:
            raise _beyond_repair(store, progress)
        if not faults or options.dry_run:
            return faults
    # Only now, so that a sound archive may lie in a folder that can't be written.
    with suppressing_warnings(), editing(path, "repair", options) as transaction:
        store, workspace = transaction.store, transaction.workspace
        faults, is_repairable = check_integrity(store)
        if is_repairable:
            healers = healers_of(store)
            workspace.require_space(healers[-1].trailer.end)
            _write_draft(healers, workspace, progress)
            # It is the same archive, so nothing that depends on it should be made again.
            os.utime(workspace.draft, ns=(store.source.status.mtime_ns,) * 2)
            with ArchiveStore(workspace.draft) as draft:
                if check_integrity(draft).faults or not _agree(healers, healers_of(draft)):
                    raise DamagedArchiveError(f"{path}: it read differently twice; it is as it was")
            transaction.commit()
        elif faults:
            raise _beyond_repair(store, progress)
    return faults


def _write_draft(healers: list[HealingReader], workspace: Workspace, progress: Progress) -> None:
    progress.stage("repairing", sum(one.trailer.pages for one in healers) * PAGE_BYTES, "bytes")
    for healer in healers:
        file = workspace.draft_file(healer.trailer.start)
        for offset in range(0, healer.trailer.pages * PAGE_BYTES, _COPY_BYTES):
            file.write(offset, data := healer.read(offset, _COPY_BYTES))
            progress.advance(len(data))
        append_trailer(file, healer.trailer)
    if healers[-1].trailer.salt is not None:
        write_slots(workspace.draft_file(), healers[-1].trailer)


def _agree(originals: list[HealingReader], copies: list[HealingReader]) -> bool:
    """Whether each pack's copy has the page checksums that are left of its original."""
    return len(originals) == len(copies) and all(
        old is None or old == new
        for original, copy in zip(originals, copies, strict=True)
        for old, new in zip(original.checksums(), copy.checksums(), strict=True)
    )


def _beyond_repair(store: ArchiveStore, progress: Progress) -> BeyondRepairError:
    from hrlzfs._read.verify import verify

    verdict = verify(store, [], None, progress)
    error = BeyondRepairError(f"{store.path} is unchanged: {verdict.repair_advice}")
    error.faults = verdict.faults
    return error
