"""`repair`: writes the pages as the parity restores them, and computes their trailer again."""

import os

from hrlzfs._archive.integrity import check_integrity, open_for_checking
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._archive.transaction import editing
from hrlzfs._archive.workspace import refuse_url
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._pack.healing import HealingReader, append_trailer
from hrlzfs._pack.trailer import PAGE_BYTES
from hrlzfs._progress import Progress, suppressing_warnings

_COPY_BYTES = 1 << 20


class BeyondRepairError(DamagedArchiveError):
    """Has a line for each fault, and for each file that is lost."""

    faults: list[str]


def repair_archive(path: str, progress: Progress) -> list[str]:
    """Restore the bytes that were written, and return a line for each fault that was mended.

    Raises BeyondRepairError, and changes nothing, if the parity isn't enough.
    """
    refuse_url(path)
    with suppressing_warnings(), open_for_checking(path) as store:
        progress.stage("checking", None, "bytes")
        faults, is_repairable = check_integrity(store)
        if not faults:
            return []
        if not is_repairable:
            raise _beyond_repair(store, progress)
    # Only now, so that a sound archive may lie in a folder that can't be written.
    with suppressing_warnings(), editing(path) as transaction:
        store, workspace = transaction.store, transaction.workspace
        faults, is_repairable = check_integrity(store)
        if is_repairable and (healer := store.pack.healer):
            workspace.require_space(healer.trailer.end)
            _write_draft(healer, workspace.draft, store.source.status.mtime_ns, progress)
            with transaction.open_draft() as draft:
                if check_integrity(draft).faults or not _has_checksums(draft, healer):
                    raise DamagedArchiveError(f"{path}: it read differently twice; it is as it was")
            transaction.commit()
        elif faults:
            raise _beyond_repair(store, progress)
    return faults


def _write_draft(healer: HealingReader, path: str, mtime_ns: int, progress: Progress) -> None:
    size = healer.trailer.pages * PAGE_BYTES
    progress.stage("repairing", size, "bytes")
    with open(path, "w+b") as file:
        for offset in range(0, size, _COPY_BYTES):
            progress.advance(file.write(healer.read(offset, _COPY_BYTES)))
        file.flush()
        append_trailer(file.fileno(), healer.trailer)
        # It is the same archive, so nothing that depends on it should be made again.
        os.utime(file.fileno(), ns=(mtime_ns, mtime_ns))


def _has_checksums(draft: ArchiveStore, original: HealingReader) -> bool:
    own = draft.pack.healer
    pairs = zip(original.checksums(), own.checksums() if own else [], strict=False)
    return own is not None and all(old is None or old == new for old, new in pairs)


def _beyond_repair(store: ArchiveStore, progress: Progress) -> BeyondRepairError:
    from hrlzfs._read.verify import verify

    verdict = verify(store, [], None, progress)
    error = BeyondRepairError(f"{store.path} is unchanged: {verdict.repair_advice}")
    error.faults = verdict.faults
    return error
