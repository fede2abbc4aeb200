"""The forms in which the API takes paths and names."""

import os
from collections.abc import Iterable

Path = str | os.PathLike[str]


def as_strings(one_or_several: Path | Iterable[Path]) -> list[str]:
    if isinstance(one_or_several, str | bytes | os.PathLike):
        return [os.fsdecode(one_or_several)]
    return [os.fsdecode(item) for item in one_or_several]
