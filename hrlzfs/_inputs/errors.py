"""Errors about bad inputs."""

from collections.abc import Iterable

from hrlzfs._errors import InputError

MOST_FAULTS = 20


class UnusableInputError(InputError):
    """One input is bad. The pass goes on, so that one run can name them all."""

    def __init__(self, origin: str, cause: str) -> None:
        super().__init__(origin, cause)
        self.origin, self.cause = origin, cause

    def __str__(self) -> str:
        return f"{self.origin}: {self.cause}"


class BadInputsError(InputError):
    """Has an argument for each bad input, which the command line prints on a line of its own."""

    def __str__(self) -> str:
        return "; ".join(self.args)


def raise_if_any_faults(faults: Iterable[str]) -> None:
    """Raise BadInputsError with these lines, if there are any."""
    lines = list(faults)
    if len(lines) > MOST_FAULTS:
        lines[MOST_FAULTS:] = [f"there are more bad inputs than these {MOST_FAULTS}"]
    if lines:
        raise BadInputsError(*lines)
