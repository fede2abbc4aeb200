"""Decides what `commit` stores for each upper file, which is a file in the folder of changes.

The file is deleted afterwards, so nothing of it may be lost. Unlike `add`, this never opens a tar
file, converts text or ignores bytes, and takes compression off only where no name clashes.
"""

import functools
import os
import stat
from collections.abc import Mapping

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
from hrlzfs._inputs.paths import folders_of
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.selective_decompression import decompress_selectively
from hrlzfs._inputs.unpack import CandidateFile
from hrlzfs._inputs.unpacked_file import PreparedFile
from hrlzfs._read import bgzf
from hrlzfs._read.path_resolution import GZIP_SUFFIXES, TABIX_SUFFIXES

# These point into a compressed file's own blocks.
_INDEX_SUFFIXES = (*TABIX_SUFFIXES, b".gzi")


class UpperFileChooser:
    def __init__(
        self,
        changes: ChangesFolder,
        upper: StatsByPath,
        stored: Mapping[bytes, Entry],
        all_files: bool,
    ) -> None:
        """`stored` has the archive's entries by their paths, even those that upper files cover.

        `all_files` says that the archive takes every kind of file, and not only FASTA.
        """
        self._changes, self._upper, self._stored, self._all_files = (
            changes,
            upper,
            stored,
            all_files,
        )
        packed = (path for path in upper if path.lower().endswith(GZIP_SUFFIXES))
        pairs = ((path.rpartition(b".")[0], path) for path in packed)
        # By a file's path: the path of an upper file that is only its BGZF.
        self._gzip_copies = {path: copy for path, copy in pairs if self._is_own_copy(copy, path)}
        self._taken = {*upper, *stored, *folders_of(stored)}
        links = (path for path, status in upper.items() if stat.S_ISLNK(status.st_mode))
        self._targets = {path: changes.files.target(path) for path in links}
        self._link_target_names = {target.rpartition(b"/")[2] for target in self._targets.values()}

    def choose(self, path: bytes) -> PreparedFile | str | None:
        """Return what to store for a path, or why it must stay, or None if it needs no entry."""
        status, all_files = self._upper[path], self._all_files
        origin = os.path.join(self._changes.path, os.fsdecode(path))
        mtime_ns, mode = status.st_mtime_ns, status.st_mode
        if not stat.S_ISLNK(mode):
            mode = mode_without_acl(origin, mode)
        if stat.S_ISDIR(mode):
            metadata = FileMetadata(ContentType.FOLDER, mode & 0o3777)
            return (
                PreparedFile(path + b"/", 0, mtime_ns, metadata, lambda: iter(()))
                if all_files
                else None
            )
        if stat.S_ISLNK(mode):
            target, metadata = self._targets[path], FileMetadata(ContentType.LINK, 0o777)
            link = PreparedFile(path, len(target), mtime_ns, metadata, lambda: iter([target]))
            return link if all_files else "it is a symbolic link"
        if not stat.S_ISREG(mode):
            return "it is a device, a pipe or a socket"
        if reason := self._why_unsafe(path, status.st_size):
            return reason
        if self._gzip_copies.get(path.rpartition(b".")[0]) == path:
            return None
        input_file = InputFile(0, 0, origin, path, origin, status.st_size, mtime_ns, mode)
        reopen = functools.partial(read_input, input_file)
        file = CandidateFile(input_file, (), path, origin, mtime_ns, reopen(), reopen, 0, mode)
        unpacked = self._unpacked(file)
        if isinstance(unpacked, PreparedFile) and (
            all_files or unpacked.metadata.content_type == ContentType.FASTA
        ):
            self._taken.add(unpacked.name)
            return unpacked
        content = detect_content_type(peek(reopen())[0], path)
        if all_files or content == ContentType.FASTA:
            metadata = FileMetadata(content, mode & 0o1777, *self._old_suffix(path))
            return PreparedFile(path, status.st_size, mtime_ns, metadata, reopen)
        return unpacked if isinstance(unpacked, str) else "it isn't FASTA"

    def _old_suffix(self, path: bytes) -> tuple[bytes, bool]:
        """The suffix of the file's old name, if it is to keep one, and whether both are listed."""
        if gzip_copy := self._gzip_copies.get(path):
            return gzip_copy[len(path) :], True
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
        """Whether the upper file `packed` is exactly the BGZF that a mount makes of `path`.

        `zcat g.fa.gz > g.fa` leaves such a pair. Only g.fa is then stored, and g.fa.gz is virtual
        again.
        """
        statuses = [self._upper.get(one) for one in (packed, path)]
        sizes = [one.st_size for one in statuses if one and stat.S_ISREG(one.st_mode)]
        if len(sizes) < 2 or sizes[0] != bgzf.stored_size(sizes[1]):
            return False
        files = self._changes.files
        if any(packed + suffix in self._upper for suffix in TABIX_SUFFIXES) or not (
            self._all_files
            or detect_content_type(peek(files.chunks(path))[0], path) == ContentType.FASTA
        ):
            return False
        return digest_of(files.chunks(packed)) == digest_of(bgzf.stored_blocks(files.chunks(path)))

    def _why_unsafe(self, path: bytes, size: int) -> str | None:
        """Why storing this file would harm a stored one whose input was gzipped, or None."""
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
        """Compressed sequence or annotation, decompressed, or the reason why it can't be.

        Returns None for any other file.
        """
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
            if is_indexed or path.rpartition(b"/")[2] in self._link_target_names:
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
