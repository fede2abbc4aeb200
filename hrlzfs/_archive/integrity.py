"""Whether an archive's file has the very bytes that were written."""

from typing import NamedTuple

from hrlzfs._archive.appending import has_unfinished_pack
from hrlzfs._archive.snapshots import LatestLostError, open_snapshot
from hrlzfs._archive.store import READ_ERRORS, ArchiveStore, RefusedError
from hrlzfs._archive.when import When
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._io.local_file import LocalFile
from hrlzfs._pack.healing import Damage, HealingReader, read_despite_errors
from hrlzfs._pack.last_pack import slots_of
from hrlzfs._pack.sectors import PAYLOAD_BYTES
from hrlzfs._pack.slots import SLOT_OFFSETS


class IntegrityReport(NamedTuple):
    # A line for each thing that is wrong.
    faults: list[str]
    is_repairable: bool


def open_for_checking(path: str, when: When | None = None) -> ArchiveStore:
    """Open an archive for `verify` or `repair`. If damage prevents that, the error says so."""
    try:
        return open_snapshot(path, when)
    except LatestLostError as error:
        raise DamagedArchiveError(f"{error}, but it can't be repaired") from None
    except DamagedArchiveError as error:
        if when is not None or isinstance(error.__cause__, MemoryError | OSError | RefusedError):
            raise  # Other bytes may be sound.
        raise DamagedArchiveError(
            f"{error}; it can't be repaired, and every file is lost"
        ) from None


def check_integrity(store: ArchiveStore) -> IntegrityReport:
    """Check every byte of every pack against its checksums, without decoding anything.

    Raises ArchiveError if the file is being overwritten.
    """
    report = _examine(store)
    if report.faults:
        store.source.require_unchanged()
    return report


def unfinished_bytes(store: ArchiveStore) -> int:
    """How many bytes at the file's end belong to an edit that hasn't been published."""
    trailer = store.last_pack.trailer
    is_last = trailer in slots_of(store.source) and has_unfinished_pack(store)
    return store.source.status.size - trailer.end if trailer and is_last else 0


def healers_of(store: ArchiveStore) -> list[HealingReader]:
    """The healer of each pack, in the file's order. An archive without a trailer has none."""
    with store.checking("the archive"):
        packs = list(map(store.stream.pack, range(len(store.stream))))
    return [pack.healer for pack in packs if pack.healer]


def _examine(store: ArchiveStore) -> IntegrityReport:
    healers, size = healers_of(store), store.source.status.size
    damages = [damage for healer in healers if (damage := healer.damage())]
    damages += _damage_between_packs(store, healers)
    end = healers[-1].trailer.end if healers else size
    # A store that is opened at an earlier snapshot has later packs after it.
    extra_bytes = 0 if size > end and _has_later_pack(store) else size - end
    if damages or extra_bytes:
        pages, records = (sum(damage[field] for damage in damages) for field in range(2))
        parts = {
            f"bad pages: {pages:,}": pages,
            f"bad records of parity or checksums: {records:,}": records,
            f"bytes cut off its end: {-extra_bytes:,}": extra_bytes < 0,
            f"bytes after its end: {extra_bytes:,}": extra_bytes > 0,
        }
        found = "; ".join(part for part, is_so in parts.items() if is_so)
        offset = min((damage.first_offset for damage in damages), default=end)
        line = f"{store.path}: damaged from about byte {offset:,}; {found}"
        return IntegrityReport([line], all(damage.is_repairable for damage in damages))
    faults = _lmdb_faults(store.source) if isinstance(store.source, LocalFile) else []
    if size < store.last_pack.start + store.last_pack.tree.file_bytes:
        faults.append("the file is cut short")
    if not healers:
        faults += ["its parity and checksums are gone"] * (store.manifest.format > 1)
        faults += _sector_faults(store)
    return IntegrityReport([f"{store.path}: {fault}" for fault in dict.fromkeys(faults)], False)


def _has_later_pack(store: ArchiveStore) -> bool:
    slots = filter(None, slots_of(store.source))
    return any(slot.start > store.last_pack.start for slot in slots) or has_unfinished_pack(store)


def _damage_between_packs(store: ArchiveStore, healers: list[HealingReader]) -> list[Damage]:
    """Check the slots, and the zeros before each later pack. Both can be written again."""
    if store.manifest.format < 3:
        return []
    slots = zip(SLOT_OFFSETS, slots_of(store.source), strict=True)
    offsets = [offset for offset, slot in slots if not slot]
    for trailer in (healer.trailer for healer in healers[:-1]):
        if any(read_despite_errors(store.source, trailer.end, trailer.next_start - trailer.end)):
            offsets.append(trailer.end)
    return [Damage(pages=0, records=1, first_offset=one, is_repairable=True) for one in offsets]


def _lmdb_faults(file: LocalFile) -> list[str]:
    """What an independent checker finds in the structure of the file's first pack."""
    from lmdb.verify import verify

    # By now the archive's name may be another file's.
    path = f"/dev/fd/{file.fileno()}"
    try:
        return [f"LMDB structure: {fault}" for fault in verify(path, subdir=False)]
    except Exception as error:  # On some damage the checker itself gives up.
        return [f"LMDB structure: {error}"]


def _sector_faults(store: ArchiveStore) -> list[str]:
    faults = []
    for offset in range(0, store.manifest.stream_stop, PAYLOAD_BYTES):
        try:
            store.read(offset, 1)
        except READ_ERRORS as error:
            faults.append(str(error))
    return faults
