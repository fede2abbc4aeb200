"""Regions as BED files give them: counted from 0, with the end left out."""

import os
from collections.abc import Iterable, Iterator

from hrlzfs._errors import InputError
from hrlzfs._fasta.regions import Region

_NOT_DATA = (b"#", b"track ", b"track\t", b"browser ")
_STRAND_COLUMN = 5


def bed_regions(lines: Iterable[bytes], origin: str) -> Iterator[tuple[Region, bool]]:
    """Each region, and whether it is on the reverse strand."""
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith(_NOT_DATA):
            continue
        fields = [field.strip() for field in line.split(b"\t" if b"\t" in line.strip() else None)]
        if len(fields) < 3 or not all(field.isdigit() and len(field) < 19 for field in fields[1:3]):
            shown = os.fsdecode(line[:60])
            raise InputError(f"{origin}, line {number}: {shown!r} is not ID, START and END")
        region = Region(fields[0], int(fields[1]), int(fields[2]))
        if int(fields[2]) < region.start:
            raise InputError(f"{origin}, line {number}: the region ends before it starts")
        yield region, fields[_STRAND_COLUMN : _STRAND_COLUMN + 1] == [b"-"]
