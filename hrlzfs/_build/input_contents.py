"""The one pass over the inputs: bases go to the pool, and layouts into their final pages."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hrlzfs._build.executor import TaskResources
from hrlzfs._build.non_genome_files import GenomeFilter, NonGenomeFile, PendingGeneFile
from hrlzfs._build.spill_store import PackedBatch
from hrlzfs._codec.layout_format import MAX_PAGE_FILES
from hrlzfs._codec.layout_writer import encode_layouts
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, pack_letters
from hrlzfs._fasta.line_groups import (
    LineGroups,
)
from hrlzfs._fasta.split import FileFacts, split_lines
from hrlzfs._inputs.batch_reader import BatchReader, InputBatch
from hrlzfs._inputs.digests import FileDigest, digest_file
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.arrays import Bytes, Ints, Table, group_bounds, offsets
from hrlzfs._limits import MAX_LAYOUT_BYTES, MAX_LINE_GROUPS

# A first read of a file walks through its page up to that file.
_PAGE_LINE_GROUPS = 1024


class ReadTask(NamedTuple):
    errand: InputBatch
    # For `add`: the names that the archive has already.
    stored_names: Collection[bytes]
    segment_bytes: int
    # Takes each member of such a name, and gives it back if it is to be stored all the same.
    on_repeat: Callable[[UnpackedFile], UnpackedFile | FileDigest] = digest_file
    # Sees every member first, and gives it back.
    watch: Callable[[UnpackedFile], UnpackedFile] | None = None


@dataclass
class InputContents:
    """Positions count bases from the first of these batches."""

    batches: list[PackedBatch] = field(default_factory=list)
    files: list[FileFacts] = field(default_factory=list)
    records: list[int] = field(default_factory=list)
    # Each page, and how many of the files it holds.
    pages: list[tuple[bytes, int]] = field(default_factory=list)
    # Rows of: file, bases, alphabet. A file has one such part, or one per change of alphabet.
    parts: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    record_ends: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    # Inputs whose names are stored already.
    repeats: list[FileDigest] = field(default_factory=list)
    # With --all. An annotated file is here, and its sequence is among `files` under its name.
    others: list[NonGenomeFile] = field(default_factory=list)
    deferred: list[PendingGeneFile] = field(default_factory=list)

    def new_files(self) -> list[FileFacts]:
        """Links too, but no folders."""
        facts = {one.name: one for one in self.files}
        facts |= {one.facts.name: one.facts for one in self.others}
        facts |= {one.facts.name: one.facts for one in self.deferred}
        return [one for one in facts.values() if one.metadata.content_type != ContentType.FOLDER]


def read_batch(task: ReadTask, worker: TaskResources) -> tuple[InputContents, InputReport]:
    def consume(members: Iterator[UnpackedFile]) -> InputContents:
        repeats: list[FileDigest] = []
        members = _new_members(members, task, repeats)
        sorter = GenomeFilter(
            worker.keeper, task.segment_bytes, task.errand.input_options.split_records
        )
        result = read_genomes(
            sorter.genomes(members) if task.errand.input_options.all_files else members, worker
        )
        result.repeats, result.others, result.deferred = repeats, sorter.others, sorter.deferred
        return result

    return BatchReader(task.errand, worker.advance).feed(consume)


def read_genomes(members: Iterator[UnpackedFile], worker: TaskResources) -> InputContents:
    result = InputContents()
    all_line_groups, texts, slices = [], [], []
    group_count = text_bytes = 0
    for batch in split_lines(members):
        bases, alphabets, stops = pack_letters(batch.letters, batch.slices["letter_stop"].copy())
        result.batches.append(worker.keeper.keep(int(stops[-1]), bases))
        owners = []
        for facts in batch.files:
            if not result.files or result.files[-1] is not facts:
                result.files.append(facts)
                group_count = text_bytes = 0
            owners.append(len(result.files) - 1)
        counts = np.diff(batch.slices["group_stop"], prepend=0)
        slices.append(np.stack([owners, np.diff(stops, prepend=0), alphabets, counts], axis=1))
        all_line_groups.append(batch.line_groups)
        texts.append(batch.text)
        # Checked as it grows, so that a decompression bomb is refused before it fills memory.
        last = np.repeat(np.array(owners) == owners[-1], counts)
        group_count += int(last.sum())
        text_bytes += int(batch.line_groups["text_bytes"][last].sum())
        _check_layout(result.files[-1], group_count, text_bytes)
    if slices:
        _describe(
            result, np.concatenate(slices), np.concatenate(all_line_groups), np.concatenate(texts)
        )
    return result


def join_contents(surveys: list[InputContents]) -> InputContents:
    whole = InputContents()
    parts, record_ends, bases = [whole.parts], [whole.record_ends], 0
    for one in surveys:
        parts.append(one.parts + np.array([len(whole.files), 0, 0]))
        record_ends.append(one.record_ends + bases)
        bases += sum(batch.length for batch in one.batches)
        whole.batches += one.batches
        whole.files += one.files
        whole.records += one.records
        whole.pages += one.pages
        whole.repeats += one.repeats
        whole.others += one.others
        whole.deferred += one.deferred
    whole.parts, whole.record_ends = np.concatenate(parts), np.concatenate(record_ends)
    return whole


def _new_members(
    members: Iterator[UnpackedFile], task: ReadTask, repeats: list[FileDigest]
) -> Iterator[UnpackedFile]:
    for member in map(task.watch, members) if task.watch else members:
        taken = task.on_repeat(member) if member.name in task.stored_names else member
        if isinstance(taken, FileDigest):
            repeats.append(taken)
        else:
            yield taken


def _check_layout(facts: FileFacts, line_groups: int, text_bytes: int) -> None:
    if line_groups > MAX_LINE_GROUPS:
        raise UnusableInputError(
            facts.origin, f"over {MAX_LINE_GROUPS:,} records and changes of line width"
        )
    if text_bytes > MAX_LAYOUT_BYTES:
        raise UnusableInputError(
            facts.origin, f"over {MAX_LAYOUT_BYTES:,} bytes of headers and blanks"
        )


def _describe(result: InputContents, slices: Ints, line_groups: LineGroups, text: Bytes) -> None:
    owners, _, alphabets, counts = slices.T
    files = len(result.files)
    bounds = offsets(np.bincount(owners, counts, files).astype(np.int64))
    record_numbers = offsets(np.sign(line_groups["header_bytes"]))
    result.records = np.diff(record_numbers[bounds]).tolist()

    with_letters = np.flatnonzero(line_groups["letters"])
    ends_record = np.zeros(len(line_groups), np.uint8)
    ends_record[with_letters] = np.diff(record_numbers[with_letters + 1], append=-1) != 0
    scales = np.repeat(np.where(alphabets == RAW, BASES_PER_RAW_LETTER, 1), counts)
    result.record_ends = (line_groups["letters"] * scales).cumsum()[ends_record != 0]
    result.parts = _parts(slices, files)

    text_bounds = offsets(line_groups["text_bytes"])
    weights = np.maximum(np.diff(bounds), _PAGE_LINE_GROUPS // MAX_PAGE_FILES)
    for first, stop in group_bounds(weights, _PAGE_LINE_GROUPS):
        low, high = bounds[first], bounds[stop]
        page = encode_layouts(
            [facts.name for facts in result.files[first:stop]],
            bounds[first : stop + 1] - low,
            line_groups[low:high],
            ends_record[low:high],
            text[text_bounds[low] : text_bounds[high]],
        )
        result.pages.append((page, stop - first))


def _parts(slices: Table, files: int) -> Ints:
    """Join a file's portions while the alphabet stays. A file with no bases gets an empty part."""
    owners, lengths = slices[:, 0], slices[:, 1]
    empty_file = np.bincount(owners, lengths > 0, files) == 0
    kept = slices[(lengths > 0) | (empty_file[owners] & (np.diff(owners, prepend=-1) != 0)), :3]
    firsts = np.flatnonzero(np.diff(kept[:, [0, 2]], axis=0, prepend=-1).any(axis=1))
    parts = kept[firsts]
    parts[:, 1] = np.add.reduceat(kept[:, 1], firsts)
    return parts
