"""How long work reports on itself."""

from collections.abc import Callable


class Progress:
    """Receives reports and drops them; the command line overrides it. Any thread may call."""

    def stage(self, label: str, total: int | None, unit: str) -> None:
        """Begin a stage of `total` units ("bytes", "bases", "pairs"...), None if unknown."""

    def advance(self, amount: int) -> None:
        """Count finished units of the current stage."""

    def note(self, message: str) -> None:
        """Pass on one line that the user should see."""


# Called before kernels are compiled, so that the command line can explain the wait.
compile_listeners: list[Callable[[], None]] = []
