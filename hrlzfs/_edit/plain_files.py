"""What `commit` makes of each plain file in a folder of changes.

The file is deleted afterwards, so nothing of it may be lost. Unlike `add`, this never opens a tar
file, converts text or ignores bytes, and takes compression off only where no name clashes.
"""

import functools
import os
import stat
from collections.abc import Mapping

from hrlzfs._archive.catalog import folders_of
from hrlzfs._archive.entry import Entry
from hrlzfs._changes.changes_folder import ChangesFolder
from hrlzfs._changes.upper_files import StatsByPath
from hrlzfs._inputs.chunks import digest_of, peek
from hrlzfs._inputs.content_types import detect_content_type
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.input_bytes import read_input
from hrlzfs._inputs.input_file import InputFile
from hrlzfs._inputs.metadata import ContentType, FileMetadata
from hrlzfs._inputs.modes import mode_without_acl
from hrlzfs._inputs.names import without_compression_suffix
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.selective_decompression import decompress_selectively
from hrlzfs._inputs.unpack import CandidateFile
from hrlzfs._inputs.unpacked_file import PreparedFile
from hrlzfs._read import bgzf
from hrlzfs._read.path_resolution import GZIP_SUFFIXES, TABIX_SUFFIXES

# These point into a compressed file's own blocks.
_INDEX_SUFFIXES = (*TABIX_SUFFIXES, b".gzi")


class PlainFiles:
    def __init__(
        self, changes: ChangesFolder, plain: StatsByPath, stored: Mapping[bytes, Entry], whole: bool
    ) -> None:
        """`stored` has the archive's entries by their paths, those that plain files hide too.

        `whole` says that the archive takes every kind of file, and not only FASTA.
        """
        self._changes, self._plain, self._stored, self._whole = changes, plain, stored, whole
        packed = (path for path in plain if path.lower().endswith(GZIP_SUFFIXES))
        pairs = ((path.rpartition(b".")[0], path) for path in packed)
        # By a file's path: that of the copy of its old name.
        self._twins = {path: copy for path, copy in pairs if self._is_own_copy(copy, path)}
        self._taken = {*plain, *stored, *folders_of(stored)}
        links = (path for path, status in plain.items() if stat.S_ISLNK(status.st_mode))
        self._targets = {path: changes.files.target(path) for path in links}
        self._linked_leaves = {target.rpartition(b"/")[2] for target in self._targets.values()}

    def held(self, path: bytes) -> PreparedFile | str | None:
        """What to store, or why it stays. None if it needs no entry of its own."""
        status, whole = self._plain[path], self._whole
        origin = os.path.join(self._changes.path, os.fsdecode(path))
        mtime_ns, mode = status.st_mtime_ns, status.st_mode
        if not stat.S_ISLNK(mode):
            mode = mode_without_acl(origin, mode)
        if stat.S_ISDIR(mode):
            metadata = FileMetadata(ContentType.FOLDER, mode & 0o3777)
            return (
                PreparedFile(path + b"/", 0, mtime_ns, metadata, lambda: iter(()))
                if whole
                else None
            )
        if stat.S_ISLNK(mode):
            target, metadata = self._targets[path], FileMetadata(ContentType.LINK, 0o777)
            link = PreparedFile(path, len(target), mtime_ns, metadata, lambda: iter([target]))
            return link if whole else "it is a symbolic link"
        if not stat.S_ISREG(mode):
            return "it is a device, a pipe or a socket"
        if reason := self._danger(path, status.st_size):
            return reason
        if self._twins.get(path.rpartition(b".")[0]) == path:
            return None
        source = InputFile(0, 0, origin, path, origin, status.st_size, mtime_ns, mode)
        reopen = functools.partial(read_input, source)
        file = CandidateFile(source, (), path, origin, mtime_ns, reopen(), reopen, 0, mode)
        unpacked = self._unpacked(file)
        if isinstance(unpacked, PreparedFile) and (
            whole or unpacked.metadata.content_type == ContentType.FASTA
        ):
            self._taken.add(unpacked.name)
            return unpacked
        content = detect_content_type(peek(reopen())[0], path)
        if whole or content == ContentType.FASTA:
            metadata = FileMetadata(content, mode & 0o1777, *self._old_suffix(path))
            return PreparedFile(path, status.st_size, mtime_ns, metadata, reopen)
        return unpacked if isinstance(unpacked, str) else "it isn't FASTA"

    def _old_suffix(self, path: bytes) -> tuple[bytes, bool]:
        """The suffix of the file's old name, if it is to keep one, and whether both are listed."""
        if twin := self._twins.get(path):
            return twin[len(path) :], True
        hidden = self._stored.get(path)
        if (
            hidden
            and hidden.is_file
            and hidden.suffix_or_target
            and self._changes.files.has_bytes_of(path, hidden)
        ):
            return hidden.suffix_or_target, bool(hidden.has_both_names)
        return b"", False

    def _is_own_copy(self, packed: bytes, path: bytes) -> bool:
        """Whether `packed` is the very BGZF that a mount makes of the plain file `path`.

        `zcat g.fa.gz > g.fa` leaves such a pair, and an old name then stands for the first again.
        """
        statuses = [self._plain.get(one) for one in (packed, path)]
        sizes = [one.st_size for one in statuses if one and stat.S_ISREG(one.st_mode)]
        if len(sizes) < 2 or sizes[0] != bgzf.stored_size(sizes[1]):
            return False
        files = self._changes.files
        if any(packed + suffix in self._plain for suffix in TABIX_SUFFIXES) or not (
            self._whole
            or detect_content_type(peek(files.chunks(path))[0], path) == ContentType.FASTA
        ):
            return False
        return digest_of(files.chunks(packed)) == digest_of(bgzf.stored_blocks(files.chunks(path)))

    def _danger(self, path: bytes, size: int) -> str | None:
        """What storing the file would do to a stored one that has an old name."""
        hidden = self._stored.get(path)
        if hidden and hidden.size and not size and hidden.suffix_or_target.lower() in GZIP_SUFFIXES:
            # As `zcat g.fa.gz > g.fa` leaves it if zcat fails, or under release 2.
            return "it is empty; delete it here to get the stored file back"
        indexed = path.rpartition(b".")[0]
        behind = self._stored.get(indexed.rpartition(b".")[0])
        is_virtual = behind and behind.suffix_or_target and indexed not in self._taken
        if is_virtual and path.endswith(TABIX_SUFFIXES):
            return "it indexes a file that only the mount makes"
        return None

    def _unpacked(self, file: CandidateFile) -> PreparedFile | str | None:
        """Compressed sequence or annotation without its compression, or why that stays on."""
        path, report = file.name, InputReport()
        name = without_compression_suffix(path)
        if name == path or not name.rpartition(b"/")[2].strip(b"."):
            return None
        try:
            head, inner, is_unpacked = decompress_selectively(file, name, report)
            if not is_unpacked:
                return None
            if name in self._taken:
                return f"its name would be {os.fsdecode(name)}; remove that on the mount first"
            is_indexed = any(path + suffix in self._taken for suffix in _INDEX_SUFFIXES)
            if is_indexed or path.rpartition(b"/")[2] in self._linked_leaves:
                return "an index or a link needs it as it is"
            size = sum(map(len, inner.chunks))
        except UnusableInputError as error:
            return error.cause
        if report.notices:
            return report.notices[0].text
        metadata = FileMetadata(
            detect_content_type(head, name), file.mode & 0o1777, path[len(name) :]
        )
        return PreparedFile(name, size, file.mtime_ns, metadata, inner.reopen)
