"""Whether an archive's file has the very bytes that were written."""

from typing import NamedTuple

from hrlzfs._archive.store import READ_ERRORS, ArchiveStore, RefusedError
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._io.local_file import LocalFile
from hrlzfs._pack.sectors import PAYLOAD_BYTES


class IntegrityReport(NamedTuple):
    # A line for each thing that is wrong.
    faults: list[str]
    is_repairable: bool


def open_for_checking(path: str) -> ArchiveStore:
    """Open an archive for `verify` or `repair`. If damage prevents that, the error says so."""
    try:
        return ArchiveStore(path)
    except DamagedArchiveError as error:
        if isinstance(error.__cause__, MemoryError | OSError | RefusedError):
            raise  # The bytes may be sound.
        raise DamagedArchiveError(
            f"{error}; it can't be repaired, and every file is lost"
        ) from None


def check_integrity(store: ArchiveStore) -> IntegrityReport:
    """Check every byte of the file against its checksums, without decoding anything.

    Raises ArchiveError if the file is being overwritten.
    """
    report = _examine(store)
    if report.faults:
        store.source.require_unchanged()
    return report


def _examine(store: ArchiveStore) -> IntegrityReport:
    healer = store.pack.healer
    if damage := healer and healer.damage():
        parts = {
            f"bad pages: {damage.pages:,}": damage.pages,
            f"bad records of parity or checksums: {damage.records:,}": damage.records,
            f"bytes cut off its end: {-damage.extra_bytes:,}": damage.extra_bytes < 0,
            f"bytes after its end: {damage.extra_bytes:,}": damage.extra_bytes > 0,
        }
        found = "; ".join(part for part, is_so in parts.items() if is_so)
        line = f"{store.path}: damaged from about byte {damage.first_offset:,}; {found}"
        return IntegrityReport([line], damage.is_repairable)
    faults = _lmdb_faults(store.source) if isinstance(store.source, LocalFile) else []
    if store.source.status.size < store.pack.lmdb_bytes:
        faults.append("the file is cut short")
    if not healer:
        faults += ["its parity and checksums are gone"] * (store.manifest.format > 1)
        faults += _sector_faults(store)
    return IntegrityReport([f"{store.path}: {fault}" for fault in dict.fromkeys(faults)], False)


def _lmdb_faults(file: LocalFile) -> list[str]:
    from lmdb.verify import verify

    # By now the archive's name may be another file's.
    path = f"/dev/fd/{file.fileno()}"
    try:
        return [f"LMDB structure: {fault}" for fault in verify(path, subdir=False)]
    except Exception as error:  # On some damage the checker itself gives up.
        return [f"LMDB structure: {error}"]


def _sector_faults(store: ArchiveStore) -> list[str]:
    faults = []
    for offset in range(0, store.manifest.stream_bytes, PAYLOAD_BYTES):
        try:
            store.read(offset, 1)
        except READ_ERRORS as error:
            faults.append(str(error))
    return faults
