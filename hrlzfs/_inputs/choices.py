"""What the user says about which files to take, and how to name them."""

import fnmatch
import os
import re
from collections.abc import Iterable
from typing import NamedTuple


class Choices(NamedTuple):
    split_records: bool = False
    # The folder that names start below. None: each input's own, unless names would clash.
    base: str | None = None
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    # --all.
    whole: bool = False


class Patterns:
    """Globs that match a name or one of its folders. One with no `/` also matches any part."""

    def __init__(self, globs: Iterable[str], used: set[str]) -> None:
        """Each glob is added to `used` once it has matched."""
        self._used = used
        self._globs = []
        for glob in globs:
            bare = glob.removeprefix("./").strip("/")
            anywhere = "/" not in glob.rstrip("/")
            self._globs.append((glob, bare, re.compile(fnmatch.translate(bare)), anywhere))

    def __bool__(self) -> bool:
        return bool(self._globs)

    def match(self, *names: bytes) -> str | None:
        """The first glob that matches any of the names."""
        parts: list[str] = []
        paths: list[str] = []
        for name in names:
            own = os.fsdecode(name).split("/")
            parts += own
            paths += ("/".join(own[: count + 1]) for count in range(len(own)))
        matching = [
            glob
            for glob, bare, pattern, anywhere in self._globs
            if any(text == bare or pattern.match(text) for text in paths + parts * anywhere)
        ]
        self._used.update(matching)
        return matching[0] if matching else None
