"""The records of GenBank, EMBL and GFF files, and the sequence in text that isn't stored as bases.

Release 2 misnamed some records and missed others. Its names are put right here, from the file's
text. What it missed has no bases in the archive until `repack`, and can only be reported.
"""

import numpy as np

from hrlzfs._archive.entry import Entry, EntryKind
from hrlzfs._errors import DamagedArchiveError
from hrlzfs._fasta.layout import Layout
from hrlzfs._fasta.records import NamedRecords, Records
from hrlzfs._read.reader import Reader
from hrlzfs._text.record_names import RecordNames, is_placeholder


def records_of(reader: Reader, entry: Entry) -> Records:
    """The records of any file. Those of GenBank and EMBL are also found by their other names."""
    layout = reader.layout(entry)
    if entry.kind != EntryKind.ANNOTATED:
        return Records(layout)
    names, lengths = _stored_records(layout)
    if any(map(_may_be_misnamed, names, lengths)) or len({own[0] for own in names}) < len(names):
        try:
            found, found_lengths = records_in_text(reader, entry)
        except DamagedArchiveError:
            found, found_lengths = [], []  # The bases may still read, under their stored names.
        # A byte-order mark hid the first record from release 2.
        if found_lengths[-len(names) :] == lengths:
            names = [new + old for new, old in zip(found[-len(names) :], names, strict=True)]
    return NamedRecords(layout, names)


def _stored_records(layout: Layout) -> tuple[list[RecordNames], list[int]]:
    """The words of each record's header, and its length."""
    headers = [line[1:] for line in layout.text.split(b"\n") if line.startswith(b">")]
    ids, bounds = Records(layout).listing()
    # They differ only in a forged archive.
    names = [header.split(b" ") for header in (headers if len(headers) == len(ids) else ids)]
    return names, np.diff(bounds).tolist()


def _may_be_misnamed(names: RecordNames, length: int) -> bool:
    return len(names) == 1 and (names[0].endswith(b"%d" % length) or is_placeholder(names[0]))


def records_in_text(reader: Reader, entry: Entry) -> tuple[list[RecordNames], list[int]]:
    """Scan a file's whole text, and return each record's names and its length."""
    from hrlzfs._text.chunk_coder import list_records

    return list_records(filter(None, reader.stream(entry)))
