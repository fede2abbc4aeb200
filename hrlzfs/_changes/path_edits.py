"""What a writable mount has done to stored files without copying them.

These edits are renames, removals, and new modes and times. They form a tree of paths. A *path* is
where something shows on the mount, with no slash at either end, and its *stored name* is its name
in the archive. A folder's edit applies to all that lies below it, unless that has an edit of its
own.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

_INHERITED = b""
_Value = TypeVar("_Value")


class MetadataEdit(NamedTuple):
    """The mode and times that were set on a stored file. None leaves a value as it was."""

    mode: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None

    def applied_to(self, *older: _Value) -> list[int | _Value]:
        """Take a mode and two times, and return them as this edit leaves them."""
        return [old if new is None else new for new, old in zip(self, older, strict=True)]


NO_METADATA_EDIT = MetadataEdit()


class _PathEdit:
    """The edit at one path, and by name the edits below it.

    `stored_name` is None if the path is hidden, and _INHERITED if it follows from the folder above.
    """

    __slots__ = ("children", "metadata", "stored_name")

    def __init__(self, stored_name: bytes | None = _INHERITED) -> None:
        self.stored_name, self.metadata = stored_name, NO_METADATA_EDIT
        self.children: dict[bytes, _PathEdit] = {}


def joined(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


class PathEdits:
    """All the edits of one folder of changes. It is false while there are none."""

    def __init__(self) -> None:
        self._top = _PathEdit()

    def __bool__(self) -> bool:
        return bool(self._top.children)

    def hide(self, path: bytes) -> None:
        """Let nothing stored show at or below `path`, and drop the edits there."""
        self._put(path, _PathEdit(None))

    def move(self, old: bytes, new: bytes, stored_name: bytes | None) -> None:
        """Show `stored_name` at `new`, and nothing at `old`. The edits below `old` go along."""
        edit = self._find(old) or _PathEdit()
        edit.stored_name = stored_name
        self.hide(old)
        self._put(new, edit)

    def set_metadata(self, path: bytes, metadata: MetadataEdit) -> None:
        edit = self._find_or_make(path)
        edit.metadata = MetadataEdit(*metadata.applied_to(*edit.metadata))

    def stored_name(self, path: bytes) -> bytes | None:
        """The name in the archive of what would show at `path`, or None if it is hidden."""
        stored_name: bytes | None = path
        edit, rest = self._top, path
        while edit.children and rest:
            part, _, rest = rest.partition(b"/")
            if (child := edit.children.get(part)) is None:
                break
            edit = child
            if edit.stored_name != _INHERITED:
                stored_name = edit.stored_name
                if stored_name and rest:
                    stored_name += b"/" + rest
        return stored_name

    def is_hidden(self, path: bytes) -> bool:
        """Whether this very path was removed or renamed, as opposed to a folder above it."""
        edit = self._find(path)
        return edit is not None and edit.stored_name is None

    def hidden_paths(self) -> list[bytes]:
        return [path for path, edit in self._walk() if edit.stored_name is None]

    def metadata_edit(self, path: bytes) -> MetadataEdit:
        return edit.metadata if (edit := self._find(path)) else NO_METADATA_EDIT

    def names_in(self, folder: bytes) -> dict[bytes, bool]:
        """The edited names in a folder: True if something was moved there, False if hidden."""
        children = edit.children if (edit := self._find(folder)) else {}
        return {
            name: bool(one.stored_name)
            for name, one in children.items()
            if one.stored_name != _INHERITED
        }

    def path_finder(self) -> Callable[[bytes], bytes | None]:
        """A function from a stored name to its path, or to None if it is hidden.

        The function is valid until the next edit.
        """
        moved = {edit.stored_name: path for path, edit in self._walk() if edit.stored_name}

        def path_of(stored_name: bytes) -> bytes | None:
            top = stored_name if moved else b""
            while top and top not in moved:
                top = top.rpartition(b"/")[0]
            path = moved[top] + stored_name[len(top) :] if top else stored_name
            return path if self.stored_name(path) == stored_name else None

        return path_of

    def _walk(self) -> Iterator[tuple[bytes, _PathEdit]]:
        due = [(b"", self._top)]
        while due:
            yield (found := due.pop())
            due += ((joined(found[0], name), one) for name, one in found[1].children.items())

    def _find(self, path: bytes) -> _PathEdit | None:
        edit = self._top
        for part in path.split(b"/") if path else ():
            if (child := edit.children.get(part)) is None:
                return None
            edit = child
        return edit

    def _find_or_make(self, path: bytes) -> _PathEdit:
        edit = self._top
        for part in path.split(b"/") if path else ():
            edit = edit.children.setdefault(part, _PathEdit())
        return edit

    def _put(self, path: bytes, edit: _PathEdit) -> None:
        folder, _, name = path.rpartition(b"/")
        self._find_or_make(folder).children[name] = edit
