"""Indexes of a record too long to write out. `test_awkward_fasta` compares with samtools."""

import numpy as np

from hrlzfs._fasta.indexes import SamtoolsIndexes
from hrlzfs._fasta.layout import LAYOUT_ROW, Layout
from hrlzfs._fasta.records import Records

LINE_FEED = ord("\n")
LENGTH = 2**32 + 1000
SECOND_START = 3 + LENGTH + -(-LENGTH // 60)
LAYOUT = Layout(
    b">a\n>b\n",
    np.array(
        [
            (0, 0, 0, 60, LINE_FEED),
            (3, LENGTH, SECOND_START, 4, LINE_FEED),
            (6, LENGTH + 4, SECOND_START + 8, 0, 0),
        ],
        LAYOUT_ROW,
    ),
)


def test_fai_has_64_bit_lengths_and_offsets():
    expected = f"a\t{LENGTH}\t3\t60\t61\nb\t4\t{SECOND_START + 3}\t4\t5\n"
    assert SamtoolsIndexes(LAYOUT).fai() == expected.encode()


def test_dict_size_needs_no_bases():
    lines = ["@HD VN:1.0 SO:unsorted", f"@SQ SN:a LN:{LENGTH} M5:", "@SQ SN:b LN:4 M5:"]
    assert (
        SamtoolsIndexes(LAYOUT).dictionary_size() == sum(len(line) + 1 for line in lines) + 2 * 32
    )


def test_ranges_cross_2_to_the_32():
    records = Records(LAYOUT)
    assert records.locate(b"a", 2**31 - 1, 2**32 + 1) == (2**31 - 1, 2**32 + 1)
    assert records.locate(b"a", 2**32, 2**70) == (2**32, LENGTH)
    assert records.locate(b"b", 1, None) == (LENGTH + 1, LENGTH + 4)
