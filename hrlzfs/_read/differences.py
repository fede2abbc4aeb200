"""How originals would come back from an archive that has all their bytes.

`verify` has compared contents and names. This finds what else a user would miss once the originals
are gone: packing, links, checksums and indexes of compressed bytes, modes, times and owners.
"""

import collections
import contextlib
import enum
import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from hrlzfs._archive.entry import EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._inputs.chunks import HEAD_BYTES
from hrlzfs._inputs.metadata import NO_MODE, ContentType
from hrlzfs._inputs.modes import mode_without_acl
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.paths import folders_of, resolved
from hrlzfs._inputs.report import Alteration, AlteredFile, NoticeKind
from hrlzfs._read.checksum_lists import is_named_like_a_list, lists_any_of
from hrlzfs._read.genome_tree import depth_first
from hrlzfs._read.original_inputs import Originals, changed_since
from hrlzfs._read.path_resolution import original_name
from hrlzfs._read.reader import Reader

# Indexes, signatures and checksums that are named after a file, and are about its very bytes.
_SIDECARS = ".tbi .csi .gbi .idx .fxi .sig .asc .par2 .zsync .md5 .md5sum .sha1 .sha256 .sha512"
# Tar files keep whole seconds, and zip files only even ones.
_TIME_TOLERANCE_NS = 2 * 10**9
_SHARED_READ = stat.S_IRGRP | stat.S_IROTH


class Severity(enum.IntEnum):
    # What the user asked for, or can't help: the files hold the same, and work as they did.
    EXPECTED = 0
    MINOR = 1
    # Something is lost, stops working or is opened to more users.
    SERIOUS = 2


class Difference(NamedTuple):
    severity: Severity
    text: str


_DECOMPRESSED = Difference(Severity.EXPECTED, "decompressed; the compressed bytes aren't kept")
_RENAMED = Difference(Severity.MINOR, "decompressed, and the old name won't open on a mount")
_UNPACKED = Difference(Severity.EXPECTED, "unpacked; the tar or zip file itself isn't kept")
_SPLIT = Difference(Severity.EXPECTED, "split into a file for each record")
_CHECKSUMS = Difference(Severity.SERIOUS, "checksums that will fail, of bytes that aren't kept")
_SIDECAR = Difference(Severity.SERIOUS, "an index, checksum or signature of bytes that aren't kept")
_GZI = Difference(
    Severity.MINOR,
    "an index of bytes that aren't kept; a mount and `extract --original-names` make a new one",
)
_DANGLING = Difference(Severity.SERIOUS, "the link will dangle")
_PARTIAL = Difference(Severity.SERIOUS, "the link will lead to only one record of its target")
_REVIVED = Difference(Severity.MINOR, "the link dangles now, and will lead to a stored file")
_OUTWARD = Difference(Severity.MINOR, "the link leads out of the archive, to what isn't stored")
_FOLLOWED = Difference(Severity.MINOR, "the link comes back as a copy of its target")
_HARD_LINKS = Difference(Severity.MINOR, "hard links come back as separate copies")
_NO_FOLDER = Difference(Severity.MINOR, "the empty folder isn't stored")
_NO_FOLDER_MODE = Difference(Severity.MINOR, "the folder's mode isn't stored")
_WIDER_MODE = Difference(Severity.SERIOUS, "the stored mode lets more users in")
_OTHER_MODE = Difference(Severity.MINOR, "the stored mode differs")
_OTHER_TIME = Difference(Severity.MINOR, "the stored modification time differs")
_PRIVATE = Difference(Severity.EXPECTED, "more users can read the archive than this")
_PRIVATE_MODE = Difference(
    Severity.MINOR, "its mode isn't stored, and more users can read the archive than this"
)
_OWNER = Difference(Severity.EXPECTED, "the owner and group aren't stored")
_OWNERS = Difference(Severity.MINOR, "owners and groups aren't stored, and they vary here")
_CHANGED = Difference(Severity.SERIOUS, "new or changed since it was compared; verify again")

_OF_ALTERATION = {
    Alteration.UNPACKED: _UNPACKED,
    Alteration.SPLIT: _SPLIT,
    Alteration.COPIED: _FOLLOWED,
}
# The report on the inputs has its own lines for these.
_OF_NOTICE = {
    NoticeKind.CONVERTED: Severity.MINOR,
    NoticeKind.RELINKED: Severity.MINOR,
    NoticeKind.UNPRIVILEGED: Severity.SERIOUS,
    NoticeKind.ATTRIBUTES: Severity.SERIOUS,
}

_Found = Iterator[tuple[Difference, str]]


class Differences(NamedTuple):
    # The originals that differ in each way. The most serious ways come first.
    origins: dict[Difference, list[str]]
    # The worst of those, and of the report's notices.
    severity: Severity


def find_differences(store: ArchiveStore, originals: Originals) -> Differences:
    """Compare all but contents and names, once `verify` has found those to be the same."""
    found = collections.defaultdict[Difference, dict[str, None]](dict)
    for difference, origin in _Comparison(store, originals).run():
        found[difference][origin] = None
    ranked = sorted(found, key=lambda difference: -difference.severity)
    severities = [_OF_NOTICE[notice.kind] for notice in originals.report.notices_of(*_OF_NOTICE)]
    severities += (difference.severity for difference in ranked)
    origins = {difference: list(found[difference]) for difference in ranked}
    return Differences(origins, max(severities, default=Severity.EXPECTED))


class _Comparison:
    """Each check yields the differences that it finds, with the origin of each."""

    def __init__(self, store: ArchiveStore, originals: Originals) -> None:
        self._store, self._originals, self._report = store, originals, originals.report
        self._entries = {entry.name: entry for entry in store.catalog}
        self._stored_folders = {b"", *folders_of(self._entries)}
        self._origins = {one.name: one.origin for one in originals.files}
        # A second copy of a compressed file counts as decompressed, even if the first is kept.
        self._altered = [
            one
            for one in self._report.altered
            if one.how is not Alteration.DECOMPRESSED
            or one.name not in self._entries
            or one.name == without_compression_suffix(one.name)
        ]
        self._skipped = {notice.origin for notice in self._report.notices_of(NoticeKind.SKIPPED)}
        # Of the files and folders on a disk that are in the archive in some form.
        self._statuses = {
            origin: status
            for origin, status in originals.statuses.items()
            if origin not in self._skipped and not stat.S_ISLNK(status.st_mode)
        }

    def run(self) -> _Found:
        yield from self._decompression()
        yield from self._broken_references()
        yield from self._links()
        yield from self._hard_links()
        yield from self._folders()
        yield from self._modes_and_times()
        yield from self._privacy()
        yield from self._owners()
        for origin in changed_since(self._originals):
            if origin not in self._skipped:
                yield _CHANGED, origin

    def _decompression(self) -> _Found:
        for one in self._altered:
            if one.how is Alteration.DECOMPRESSED:
                yield _DECOMPRESSED if self._opens(one) else _RENAMED, one.origin
            elif one.how in _OF_ALTERATION and one.origin not in self._skipped:
                yield _OF_ALTERATION[one.how], one.origin

    def _opens(self, file: AlteredFile) -> bool:
        """Whether a mount will have a decompressed file under the name that it has now."""
        entry = self._entries.get(without_compression_suffix(file.name))
        return entry is not None and file.name in (
            entry.name,
            original_name(self._store.catalog, entry),
        )

    def _broken_references(self) -> _Found:
        """The files, stored or skipped, that describe bytes which aren't kept."""
        gone = [one for one in self._altered if one.how is not Alteration.COPIED]
        if not gone:
            return
        sidecars = {suffix: _SIDECAR for suffix in _SIDECARS.split()}
        reported = set()
        for one in gone:
            gzi = _GZI if self._opens(one) else _SIDECAR
            for suffix, difference in (*sidecars.items(), (".gzi", gzi)):
                if (name := one.name + suffix.encode()) in self._entries:
                    reported.add(name)
                    yield difference, self._origin_of(name)
                elif one.origin + suffix in self._skipped and difference is not _GZI:
                    yield difference, one.origin + suffix
        is_list, reader = lists_any_of(one.name for one in gone), Reader(self._store)
        for entry in depth_first(
            one for one in self._entries.values() if one.kind == EntryKind.PLAIN
        ):
            offsets = range(0, entry.size, HEAD_BYTES)
            chunks = (reader.read(entry, at, HEAD_BYTES) for at in offsets)
            if entry.name not in reported and is_list(entry.name, chunks):
                yield _CHECKSUMS, self._origin_of(entry.name)
        for origin in sorted(self._skipped & self._originals.statuses.keys()):
            name, status = os.fsencode(origin), self._originals.statuses[origin]
            if is_named_like_a_list(name) and stat.S_ISREG(status.st_mode):
                with contextlib.suppress(OSError), open(origin, "rb") as file:
                    if is_list(name, iter(lambda: file.read(HEAD_BYTES), b"")):
                        yield _CHECKSUMS, origin

    def _origin_of(self, name: bytes) -> str:
        return self._origins.get(name) or f"{self._store.path}:{os.fsdecode(name)}"

    def _links(self) -> _Found:
        for origin in self._originals.followed:
            if origin in self._statuses or origin + "/" in self._statuses:
                yield _FOLLOWED, origin
        own = [
            one for one in self._originals.files if one.metadata.content_type == ContentType.LINK
        ]
        if not own:
            return
        targets = {
            name: one.suffix_or_target
            for name, one in self._entries.items()
            if one.kind == EntryKind.LINK
        }
        # What a link in a tar file, a zip file or an archive can lead to there.
        gone = {one.name for one in self._altered}
        split = {one.name for one in self._altered if one.how is Alteration.SPLIT}
        for link in own:
            end = resolved(link.name, targets)
            will_work = end in self._entries or end in self._stored_folders
            if link.origin in self._originals.statuses:
                works = os.path.exists(link.origin)
            else:
                works = will_work or end in gone
            if end is None:
                # An absolute one that stays so leads to a device, or to a folder above.
                if works and not targets[link.name].startswith(b"/dev/"):
                    yield _OUTWARD, link.origin
            elif works != will_work:
                yield _DANGLING if works else _REVIVED, link.origin
            elif end in split:
                yield _PARTIAL, link.origin

    def _hard_links(self) -> _Found:
        """The names that share a file. Those that share it through symbolic links don't count."""
        paths = collections.defaultdict[tuple[int, int], dict[str, str]](dict)
        for origin, status in self._statuses.items():
            if status.st_nlink > 1 and stat.S_ISREG(status.st_mode):
                paths[status.st_dev, status.st_ino].setdefault(os.path.realpath(origin), origin)
        for group in paths.values():
            if len(group) > 1:
                yield from ((_HARD_LINKS, origin) for origin in group.values())

    def _folders(self) -> _Found:
        if self._store.manifest.all_files:
            for name, folder in self._report.folders_to_store().items():
                if name not in self._entries:
                    yield _NO_FOLDER_MODE, folder.origin
                elif difference := _mode_difference(folder.mode, self._entries[name].mode):
                    yield difference, folder.origin
        folders = self._report.folders
        # One that holds only skipped files has its lines already.
        inside = [*self._skipped, *(one.origin.removesuffix("/") for one in folders)]
        filled = folders_of(map(os.fsencode, inside))
        for one in folders:
            is_empty = os.fsencode(one.origin.removesuffix("/")) not in filled
            if is_empty and one.name[:-1] not in self._stored_folders:
                yield _NO_FOLDER, one.origin

    def _modes_and_times(self) -> _Found:
        for one in self._originals.files:
            is_file = one.metadata.content_type not in (ContentType.FOLDER, ContentType.LINK)
            if is_file and one.name not in self._originals.piped:
                entry = self._entries[one.name]
                mode = one.metadata.mode
                if mode == NO_MODE and (status := self._statuses.get(one.origin)):
                    mode = stat.S_IMODE(status.st_mode)
                if difference := _mode_difference(mode, entry.mode):
                    yield difference, one.origin
                if abs(one.mtime_ns - entry.mtime_ns) >= _TIME_TOLERANCE_NS:
                    yield _OTHER_TIME, one.origin

    def _privacy(self) -> _Found:
        """The originals that fewer users can read than can read the archive."""
        if self._store.local_path is None:
            readers = _SHARED_READ
        else:
            readers = mode_without_acl(self._store.path, os.stat(self._store.path).st_mode)
        tops = {one.origin for one in self._report.folders if not one.name}
        for origin, status in self._statuses.items():
            if readers & _SHARED_READ & ~status.st_mode:
                is_expected = self._store.manifest.all_files or origin in tops
                yield _PRIVATE if is_expected else _PRIVATE_MODE, origin

    def _owners(self) -> _Found:
        """The originals of other owners or groups. Extracted files belong to who extracts them."""
        owners = {origin: (one.st_uid, one.st_gid) for origin, one in self._statuses.items()}
        own, is_varied = (os.geteuid(), os.getegid()), len(set(owners.values())) > 1
        for origin, owner in owners.items():
            if owner != own:
                yield _OWNERS if is_varied else _OWNER, origin


def _mode_difference(original: int, stored: int) -> Difference | None:
    if NO_MODE in (original, stored) or original == stored:
        return None
    return _WIDER_MODE if stored & ~original & (stat.S_IRWXG | stat.S_IRWXO) else _OTHER_MODE
