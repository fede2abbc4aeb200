"""Finding stored files by the names that users type."""

import fnmatch
import functools
import itertools
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._errors import DamagedArchiveError, UnknownNameError
from hrlzfs._inputs.names import (
    folder_of,
    has_encoded_identifier,
    has_truncated_identifier,
    identifier_in,
    name_by_identifier,
    record_file_name,
)
from hrlzfs._printable import BLANK, escaped, printable, readings, with_percent_blanks
from hrlzfs._read.path_resolution import (
    find_by_original_name,
    follow_links,
)
from hrlzfs._read.record_files import RecordFiles

# Comparing spellings is slow, so in a large archive only the names sorted nearby are tried.
_NEARBY = 2000
_GLOB, _ENCODED_GLOB = re.compile(r"[*?[]"), re.compile(rb"%(2A|3F|5B)")
_ENCODING = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()


def select_entries(store: ArchiveStore, names: Iterable[str]) -> list[Entry]:
    """The files that the NAMEs stand for, in the order given."""
    lookup = Lookup(store)
    return [entry for name in names for entry in lookup.require(name)]


def select_files(store: ArchiveStore, names: Iterable[str]) -> list[Entry]:
    """For reading: regular files only, and a link that is named is followed."""
    lookup = Lookup(store)
    return [entry for name in names for entry in lookup.files(name)]


class Lookup:
    """Turns a NAME on the command line into stored entries, and stored names back into text.

    A file's *old name* is the one that its input had, such as g.fa.gz for g.fa.
    """

    def __init__(self, store: ArchiveStore) -> None:
        self._store, self._catalog = store, store.catalog
        self._record_files = RecordFiles(store)

    def find(self, name: str) -> list[Entry]:
        """The entries that a NAME stands for, or an empty list.

        The first of these meanings that fits is taken: a file's name or old name, a folder, one of
        those as `ls` prints it, the ID of a record, and a glob.
        """
        meanings = _meanings(os.fsencode(name))
        searches = itertools.chain(
            map(self._at_path, meanings),
            map(self._printed_ambiguously, meanings[:1]),
            map(self._by_identifier, meanings),
            map(self._matching, meanings),
        )
        return next(filter(None, searches), [])

    def path(self, text: bytes) -> bytes | None:
        """The stored name, old name or folder that the text spells. IDs and globs aren't tried."""
        return next(filter(self._exists, _meanings(text)), None)

    def printed(self, name: bytes, keep_raw_bytes: bool = False, also: str = "") -> str:
        """Spell a stored name so that `find` gives that file and no other.

        The other arguments are those of `escaped`.
        """
        return escaped(name, self._exists, keep_raw_bytes, also)

    def header_prefix(self, name: bytes) -> bytes:
        """`FILE#`, to put before an ID in a FASTA header. FILE has no blanks, and is a NAME."""
        spelling = with_percent_blanks(name)
        if spelling != name and self.path(spelling) != name:
            spelling = os.fsencode(self.printed(name, True, BLANK))
        return spelling + b"#"

    def files(self, name: str) -> list[Entry]:
        """The regular files that a NAME stands for. A link that is named alone is followed."""
        found = self.require(name)
        if len(found) == 1 and found[0].kind == EntryKind.LINK:
            index = follow_links(self._catalog, found[0].name)
            if index is None:
                target = found[0].suffix_or_target
                link = f"{printable(found[0].name)} is a link to {printable(target)}"
                raise UnknownNameError(f"{self._store.path}: {link}, which is no stored file")
            return [self._catalog[index]]
        return [entry for entry in found if entry.is_file]

    def require(self, name: str) -> list[Entry]:
        """The entries that a NAME stands for. If none, UnknownNameError suggests a close name."""
        if found := self.find(name):
            return found
        hint = "`hrlzfs ls` lists the names"
        if _GLOB.search(name):
            raise UnknownNameError(f"{self._store.path} has no file like {printable(name)}; {hint}")
        names = [entry.name for entry in self._entries]
        # Another record's ID is as close as a slip of the finger, but it is another sample.
        is_identifier = "/" in name and any(b"%2F" in stored for stored in names)
        if name and not is_identifier and (meant := closest_name(os.fsencode(name), names)):
            hint = f"did you mean {self.printed(meant)}?"
        raise UnknownNameError(f"{self._store.path} has no file named {printable(name)}; {hint}")

    def _file_at(self, path: bytes) -> int | None:
        index = None if path.endswith(b"/") else self._catalog.find(path)
        return find_by_original_name(self._catalog, path) if index is None else index

    def _at_path(self, path: bytes) -> list[Entry]:
        """The file of this name or old name, or else all that is in this folder."""
        if (index := self._file_at(path)) is not None:
            return [self._catalog[index]]
        return self._catalog.starting(path.rstrip(b"/") + b"/")

    def _exists(self, path: bytes) -> bool:
        folder = path.rstrip(b"/") + b"/"
        try:
            index = self._catalog.lower_bound(folder)
            return self._file_at(path) is not None or (
                index < len(self._catalog) and self._catalog.name(index).startswith(folder)
            )
        except DamagedArchiveError:
            # `ls` must go on, and reading such a name would report the damage.
            return False

    def _printed_ambiguously(self, text: bytes) -> list[Entry]:
        """The one file that messages and release 2 print so, leaving its backslashes single."""
        if b"\\" not in text:
            return []
        found = [one for one in self._entries if printable(one.name) == printable(text)]
        return found if len(found) == 1 else []

    @functools.cached_property
    def _entries(self) -> list[Entry]:
        return self._catalog.readable()[0]

    @functools.cached_property
    def _by_base_name(self) -> dict[bytes, list[Entry]]:
        """The entries by the last parts of their names.

        A record that is named by its whole header is also listed under the name that its ID gives.
        """
        found: dict[bytes, list[Entry]] = {}
        for entry in self._entries:
            base_name = entry.name[len(folder_of(entry.name)) :]
            for key in filter(None, (base_name, name_by_identifier(base_name))):
                found.setdefault(key, []).append(entry)
        return found

    def _by_identifier(self, wanted: bytes) -> list[Entry]:
        """The file that --split-records made of a record. Its folder may come before the ID."""
        # A glob's signs would have been encoded, and looking for that is quicker than the rest.
        if _GLOB.search(os.fsdecode(wanted.rpartition(b"/")[2])) and not _ENCODED_GLOB.search(
            b"/".join(self._catalog.names())
        ):
            return []
        cuts = [0, *(slash.end() for slash in re.finditer(b"/", wanted))]
        for folder, identifier in ((wanted[:cut], wanted[cut:]) for cut in cuts):
            base_names = {
                record_file_name(text) for text in (identifier, identifier.removesuffix(b".fa"))
            }
            # Any other wrong path to a file is a slip, and gets a suggestion.
            base_names.discard(identifier)
            found = [
                entry
                for base_name in sorted(base_names if identifier else ())
                for entry in self._by_base_name.get(base_name, ())
                if not folder or folder_of(entry.name) == folder
            ]
            if len(found) > 1:
                first, second = (self.printed(entry.name) for entry in found[:2])
                raise UnknownNameError(
                    f"{self._store.path} has {len(found):,} files with the ID {printable(wanted)}, "
                    f"such as {first} and {second}; name one"
                )
            if found:
                return found
        return []

    def _matching(self, wanted: bytes) -> list[Entry]:
        """The files that match or lie in a folder which does, and the records whose IDs match."""
        glob = os.fsdecode(wanted.rstrip(b"/"))
        if not _GLOB.search(glob):
            return []
        matches, is_inside = (
            re.compile(fnmatch.translate(one)).match for one in (glob, glob + "/*")
        )

        def fits(text: bytes) -> object:
            return matches(text.decode(*_ENCODING))

        found = self._catalog.where(
            lambda name: matches(text := name.rstrip(b"/").decode(*_ENCODING)) or is_inside(text)
        )
        if wanted.endswith(b"/"):
            return found
        # A glob that fits names keeps to the folders that it spells out.
        records = self._records_matching(fits, {entry.name for entry in found}, not found)
        return sorted(found + records) if records else found

    def _records_matching(
        self, fits: Callable[[bytes], object], known: set[bytes], in_any_folder: bool
    ) -> list[Entry]:
        """The files of --split-records whose folder and ID fit a glob, except the `known` ones."""

        def is_match(name: bytes, identifier: bytes | None) -> bool:
            folders = {folder_of(name), b""} if in_any_folder else {folder_of(name)}
            return identifier is not None and any(
                fits(folder + identifier + suffix) for folder in folders for suffix in (b"", b".fa")
            )

        def is_confirmed(entry: Entry) -> bool:
            # Any genome may be called s1.fa, so unless a name has %XX, its record must agree.
            if has_encoded_identifier(entry.name) and not has_truncated_identifier(entry.name):
                return entry.is_fasta
            return is_match(entry.name, self._record_files.identifier(entry))

        candidates = self._catalog.where(
            lambda name: (
                name not in known
                and (has_truncated_identifier(name) or is_match(name, identifier_in(name)))
            )
        )
        return list(filter(is_confirmed, candidates))


def _meanings(text: bytes) -> list[bytes]:
    return [meaning.removeprefix(b"./") for meaning in readings(text)]


def closest_name(wanted: bytes, names: Sequence[bytes]) -> bytes | None:
    """The name that was probably meant: one that contains what was typed, or is spelt like it."""
    typed = wanted.lower()
    if containing := [name for name in names if typed in name.lower()]:
        return min(containing, key=len)
    place = sum(name < wanted for name in names)
    nearby = names[max(0, place - _NEARBY) : place + _NEARBY]
    import difflib

    return next(iter(difflib.get_close_matches(wanted, nearby, n=1)), None)
