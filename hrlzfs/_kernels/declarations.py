"""The record that the decorators in `kernel.py` make of a function, for a compiler to read."""

import enum
from collections.abc import Callable
from typing import Any


class Role(enum.Enum):
    """Which decorator a function has."""

    KERNEL = enum.auto()
    HELPER = enum.auto()
    INLINE = enum.auto()
    VIEW = enum.auto()
    INSTRUCTION = enum.auto()


class Declaration:
    """Takes the place of a function that compiled code can call.

    It knows nothing of numba, which is imported only to compile. Each compiler teaches numba what a
    call to a declaration means.
    """

    def __init__(self, function: Callable[..., Any], role: Role) -> None:
        self.function = function
        self.role = role
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"only compiled code can call {self.function.__name__}")

    def reachable(self) -> set["Declaration"]:
        """This declaration and all those that it can call, directly or through others."""
        found = {self}
        unvisited = [self]
        while unvisited:
            callees = _named_declarations(unvisited.pop().function) - found
            found |= callees
            unvisited += callees
        return found


def _named_declarations(function: Callable[..., Any]) -> set[Declaration]:
    """The declarations that a function refers to, as globals or through its closure."""
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    return {value for value in values if isinstance(value, Declaration)}
