"""The globs of --include and --exclude."""

import fnmatch
import os
import re
from collections.abc import Iterable

from hrlzfs._inputs.names import folder_of, has_encoded_identifier, identifier_in, identifier_of
from hrlzfs._printable import readings


class GlobPatterns:
    """Globs that match a name or one of its folders. One with no `/` also matches any part.

    They may have the escapes of printed names, and may match the ID in the name of a record's file.
    """

    def __init__(self, globs: Iterable[str], used: set[str]) -> None:
        """Each glob is added to `used` once it has matched."""
        self._used = used
        self._globs = []
        for glob in globs:
            bare = glob.removeprefix("./").strip("/")
            anywhere = "/" not in glob.rstrip("/")
            meanings = [os.fsdecode(text) for text in readings(os.fsencode(bare))]
            pattern = re.compile("|".join(map(fnmatch.translate, meanings)))
            self._globs.append((glob, meanings, pattern, anywhere))

    def __bool__(self) -> bool:
        return bool(self._globs)

    def match(self, *names: bytes, header: bytes | None = None) -> str | None:
        """The first glob that matches any of a file's names, or the ID in its record's header."""
        parts: list[str] = []
        paths: list[str] = []
        for name in names:
            own = os.fsdecode(name).split("/")
            parts += own
            paths += ("/".join(own[: count + 1]) for count in range(len(own)))
            spelt = identifier_in(name) if has_encoded_identifier(name) else None
            if identifier := identifier_of(header) if header else spelt:
                paths += map(os.fsdecode, (identifier, folder_of(name) + identifier))
        matching = [
            glob
            for glob, meanings, pattern, anywhere in self._globs
            if any(text in meanings or pattern.match(text) for text in paths + parts * anywhere)
        ]
        self._used.update(matching)
        return matching[0] if matching else None
