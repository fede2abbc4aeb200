"""What the user says about which files to take, and how to name them."""

from typing import NamedTuple


class InputOptions(NamedTuple):
    split_records: bool = False
    # The folder that names start below. None: each input's own, unless names would clash.
    base: str | None = None
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    # --all.
    all_files: bool = False
