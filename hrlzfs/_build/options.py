"""The options of `build` and `add`, as the command line and the Python API pass them on."""

from dataclasses import dataclass, field

from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions
from hrlzfs._errors import InputError
from hrlzfs._inputs.options import InputOptions


@dataclass(frozen=True)
class BuildOptions:
    """Each field stands for the command-line flag of the same name.

    Raises InputError if the parity is out of range.
    """

    # Which files to take, and how to name them.
    input_options: InputOptions = field(default_factory=InputOptions)
    # --message, --wait and --dry-run.
    edit_options: EditOptions = NO_OPTIONS
    force: bool = False
    replace: bool = False
    # None means as many threads as this process has cores.
    threads: int | None = None
    # In bytes. None means a share of what the machine or its cgroup allows.
    memory: int | None = None
    # "sketch", "optimal", "lsh", "star", or the path of a Newick file.
    tree: str = "sketch"
    # The file to put at the root of the tree.
    reference: str | None = None
    # "seeded" or "greedy".
    parser: str = "seeded"
    # Whether a node may copy from other nodes than its parent. --no-donors makes this False.
    donors: bool = True
    # The address of a Dask scheduler. None builds on this machine.
    scheduler: str | None = None
    # In per cent. None keeps what the archive has, and gives a new archive the default.
    parity: float | None = None

    @property
    def dry_run(self) -> bool:
        return self.edit_options.dry_run

    def __post_init__(self) -> None:
        if self.parity is not None and not 0 <= self.parity <= 100:
            raise InputError(f"the parity is {self.parity}, but must be from 0 to 100 per cent")
