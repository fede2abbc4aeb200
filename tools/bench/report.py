"""Figures and targets, as Markdown and as JSON."""

import contextlib
import json
import platform
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tools.bench.processes import CORES, MEMORY, Failure

# What a stored value is multiplied by to show it in a unit. JSON has the stored
# values: bytes, seconds, bytes a second and plain ratios.
_UNITS = {"MB": 1e-6, "MB/s": 1e-6, "ms": 1e3}


@dataclass
class Table:
    """Columns are named "what, unit", or just "what" for a count."""

    title: str
    rows: dict[str, dict[str, float]] = field(default_factory=dict)

    def put(self, row: str, column: str, value: float) -> None:
        self.rows.setdefault(row, {})[column] = value
        print(f"{self.title}: {row}: {column}: {_show(value, column)}", file=sys.stderr)

    def get(self, row: str, column: str) -> float | None:
        return self.rows.get(row, {}).get(column)

    def markdown(self) -> str:
        columns = list(dict.fromkeys(column for row in self.rows.values() for column in row))
        lines = [
            [name, *(_show(row[column], column) if column in row else "" for column in columns)]
            for name, row in self.rows.items()
        ]
        return _markdown(self.title, ["", *columns], lines)


@dataclass
class Target:
    subject: str
    claim: str  # ends in a unit, as a column's name does
    value: float
    bound: str
    limit: float
    met: bool


class Report:
    def __init__(self, json_path: Path | None = None) -> None:
        self.tables: dict[str, Table] = {}
        self.targets: list[Target] = []
        self.notes: list[str] = []
        self.failures: list[str] = []
        self._json_path = json_path
        self._machine = (
            f"{CORES} cores, {MEMORY / 2**30:.0f} GiB, {platform.system()} {platform.machine()}, "
            f"Python {platform.python_version()}"
        )

    def table(self, title: str) -> Table:
        return self.tables.setdefault(title, Table(title))

    def at_most(self, subject: str, claim: str, value: float, limit: float) -> None:
        self.targets.append(Target(subject, claim, value, "at most", limit, value <= limit))

    def at_least(self, subject: str, claim: str, value: float, limit: float) -> None:
        self.targets.append(Target(subject, claim, value, "at least", limit, value >= limit))

    @contextlib.contextmanager
    def step(self, label: str) -> Iterator[None]:
        """Work whose failure is recorded and doesn't stop the rest."""
        try:
            yield
        except (Failure, OSError) as failure:
            self.failures.append(f"{label}: {failure}")
            print(self.failures[-1], file=sys.stderr)
        self._save()

    def finish(self) -> None:
        self._save()
        print(self._markdown())

    def _save(self) -> None:
        if self._json_path:
            content = {
                "machine": self._machine,
                "tables": {title: table.rows for title, table in self.tables.items()},
                "targets": [vars(target) for target in self.targets],
                "notes": self.notes,
                "failures": self.failures,
            }
            self._json_path.write_text(json.dumps(content, indent=1) + "\n")

    def _markdown(self) -> str:
        parts = [f"Measured on {self._machine}."]
        parts += [table.markdown() for table in self.tables.values() if table.rows]
        lines = [
            [
                target.subject,
                target.claim,
                _show(target.value, target.claim),
                f"{target.bound} {_show(target.limit, target.claim)}",
                "met" if target.met else "**missed**",
            ]
            for target in self.targets
        ]
        if lines:
            parts.append(_markdown("Targets", ["", "what", "measured", "target", ""], lines))
        for title, items in ("Notes", self.notes), ("Failures", self.failures):
            if items:
                parts.append(f"### {title}\n\n" + "\n".join(f"- {item}" for item in items))
        return "\n\n".join(parts)


def _show(value: float, label: str) -> str:
    value *= _UNITS.get(label.rpartition(", ")[2], 1)
    if value >= 100 or isinstance(value, int):
        return f"{value:,.0f}"
    # Ratios near one need a fourth digit.
    return f"{value:.4g}" if 0.9 <= value < 1.2 else f"{value:.3g}"


def _markdown(title: str, head: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    rows = [head, ["---", *["---:"] * (len(head) - 1)], *lines]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows)
