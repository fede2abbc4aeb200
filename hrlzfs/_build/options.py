"""What a user can choose about a build."""

from dataclasses import dataclass, field

from hrlzfs._errors import InputError
from hrlzfs._inputs.options import InputOptions


@dataclass(frozen=True)
class BuildOptions:
    input_options: InputOptions = field(default_factory=InputOptions)
    dry_run: bool = False
    force: bool = False
    replace: bool = False
    # None: as many as this process may use.
    threads: int | None = None
    # Bytes. None: a share of what the machine or its cgroup allows.
    memory: int | None = None
    # sketch, optimal, lsh, star, or the path of a Newick file.
    tree: str = "sketch"
    reference: str | None = None
    parser: str = "seeded"
    donors: bool = True
    scheduler: str | None = None
    # Per cent. None: what the archive has, or else the default.
    parity: float | None = None

    def __post_init__(self) -> None:
        if self.parity is not None and not 0 <= self.parity <= 100:
            raise InputError(f"the parity is {self.parity}, but must be from 0 to 100 per cent")
