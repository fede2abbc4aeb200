"""How long work reports on itself."""


class Progress:
    """Receives reports and drops them; the command line overrides it. Any thread may call."""

    def stage(self, label: str, total: int | None, unit: str) -> None:
        """Begin a stage of `total` units ("bytes", "bases", "pairs"...), None if unknown."""

    def advance(self, amount: int) -> None:
        """Count finished units of the current stage."""

    def note(self, message: str) -> None:
        """Pass on one line that the user should see."""
