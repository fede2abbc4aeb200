"""What has been done to stored files without copying them: renames, removals, modes and times.

A *path* is where something shows now, with no slash at either end. Its *source* is its name in
the archive. A mark holds for all that lies below it, until another says otherwise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

_INHERITED = b""
_Value = TypeVar("_Value")


class Touch(NamedTuple):
    """What was set on a stored file."""

    mode: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None

    def over(self, *older: _Value) -> list[int | _Value]:
        """The three values, or for any that wasn't set the older one."""
        return [old if new is None else new for new, old in zip(self, older, strict=True)]


UNTOUCHED = Touch()


class _Mark:
    __slots__ = ("children", "source", "touch")

    def __init__(self, source: bytes | None = _INHERITED) -> None:
        # None: nothing stored shows here.
        self.source, self.touch = source, UNTOUCHED
        self.children: dict[bytes, _Mark] = {}


def joined(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


class Marks:
    def __init__(self) -> None:
        self._top = _Mark()

    def __bool__(self) -> bool:
        return bool(self._top.children)

    def hide(self, path: bytes) -> None:
        self._put(path, _Mark(None))

    def move(self, old: bytes, new: bytes, source: bytes | None) -> None:
        """The marks below `old` go along."""
        mark = self._find(old) or _Mark()
        mark.source = source
        self.hide(old)
        self._put(new, mark)

    def touch(self, path: bytes, touch: Touch) -> None:
        mark = self._made(path)
        mark.touch = Touch(*touch.over(*mark.touch))

    def source(self, path: bytes) -> bytes | None:
        source: bytes | None = path
        mark, rest = self._top, path
        while mark.children and rest:
            part, _, rest = rest.partition(b"/")
            if (child := mark.children.get(part)) is None:
                break
            mark = child
            if mark.source != _INHERITED:
                source = mark.source and mark.source + b"/" * bool(rest) + rest
        return source

    def is_hidden(self, path: bytes) -> bool:
        """Whether this very name was removed."""
        mark = self._find(path)
        return mark is not None and mark.source is None

    def hidden_paths(self) -> list[bytes]:
        return [path for path, mark in self._all() if mark.source is None]

    def touch_of(self, path: bytes) -> Touch:
        return mark.touch if (mark := self._find(path)) else UNTOUCHED

    def names_in(self, folder: bytes) -> dict[bytes, bool]:
        """The names there that have a source of their own, or with False none."""
        children = mark.children if (mark := self._find(folder)) else {}
        return {
            name: bool(one.source) for name, one in children.items() if one.source != _INHERITED
        }

    def placer(self) -> Callable[[bytes], bytes | None]:
        """The inverse of `source`, for the marks as they are now."""
        moved = {mark.source: path for path, mark in self._all() if mark.source}

        def place(source: bytes) -> bytes | None:
            top = source if moved else b""
            while top and top not in moved:
                top = top.rpartition(b"/")[0]
            path = moved[top] + source[len(top) :] if top else source
            return path if self.source(path) == source else None

        return place

    def _all(self) -> Iterator[tuple[bytes, _Mark]]:
        due = [(b"", self._top)]
        while due:
            yield (found := due.pop())
            due += ((joined(found[0], name), one) for name, one in found[1].children.items())

    def _find(self, path: bytes) -> _Mark | None:
        mark = self._top
        for part in path.split(b"/") if path else ():
            if (child := mark.children.get(part)) is None:
                return None
            mark = child
        return mark

    def _made(self, path: bytes) -> _Mark:
        mark = self._top
        for part in path.split(b"/") if path else ():
            mark = mark.children.setdefault(part, _Mark())
        return mark

    def _put(self, path: bytes, mark: _Mark) -> None:
        folder, _, name = path.rpartition(b"/")
        self._made(folder).children[name] = mark
