"""Reads the input files into the form that the rest of a build works on.

Each FASTA file is taken apart. Its letters become packed bases, which go to the spill store. Its
*layout*, meaning its headers and line breaks, is encoded straight into the layout pages that the
archive will hold. One task reads a batch of inputs, and `join_contents` joins the tasks' results.

A layout is made of *line groups*. Each is some text, such as a header, and the equally wrapped
lines of letters after it. `_fasta/line_groups.py` finds them.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from hrlzfs._build.executor import TaskResources
from hrlzfs._build.non_genome_files import GenomeFilter, NonGenomeFile, PendingGeneFile
from hrlzfs._build.spill_store import PackedBatch
from hrlzfs._codec.layout_format import MAX_PAGE_FILES
from hrlzfs._codec.layout_writer import encode_layouts
from hrlzfs._fasta.letters import BASES_PER_RAW_LETTER, RAW, pack_letters
from hrlzfs._fasta.line_groups import LineGroups
from hrlzfs._fasta.split import FileFacts, split_lines
from hrlzfs._inputs.batch_reader import BatchReader, InputBatch
from hrlzfs._inputs.digests import FileDigest, digest_file
from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._inputs.metadata import ContentType
from hrlzfs._inputs.report import InputReport
from hrlzfs._inputs.unpacked_file import UnpackedFile
from hrlzfs._kernels.arrays import Bytes, Ints, Rows, group_bounds, offsets, row_type
from hrlzfs._limits import MAX_LAYOUT_BYTES, MAX_LINE_GROUPS

# A layout page has about this many line groups. The first read of a file decodes its page up to
# that file, so larger pages would slow it down.
_PAGE_LINE_GROUPS = 1024

# Consecutive bases of one file that are all of one alphabet. `file` is an index into
# `InputContents.genome_files`. Most files are a single run.
_ALPHABET_RUN = row_type("file", "bases", "alphabet")
AlphabetRuns = Annotated[Rows, _ALPHABET_RUN]
# A part of a file that was packed in one go. A small file is one slice.
_SLICE = row_type("file", "bases", "alphabet", "line_groups")
_Slices = Annotated[Rows, _SLICE]


class ReadTask(NamedTuple):
    """A batch of inputs for `read_batch` to read, and how to treat its files."""

    batch: InputBatch
    # The names that the archive has already.
    stored_names: Collection[bytes]
    # The most text of a non-genome file to hold in memory at once.
    max_text_bytes: int
    # Gets each file whose name is stored already. It returns the file if that is to be stored all
    # the same, and otherwise the file's digest.
    on_stored_name: Callable[[UnpackedFile], UnpackedFile | FileDigest] = digest_file
    # Gets every file before anything else does, and returns it, perhaps wrapped.
    watch: Callable[[UnpackedFile], UnpackedFile] | None = None


@dataclass
class InputContents:
    """All that some inputs hold, ready to be encoded."""

    # The bases of all the genome files, end to end. Positions count bases from their start.
    batches: list[PackedBatch] = field(default_factory=list)
    genome_files: list[FileFacts] = field(default_factory=list)
    # For each genome file, how many records it has.
    record_counts: list[int] = field(default_factory=list)
    # Each encoded layout page, and how many consecutive genome files it describes.
    layout_pages: list[tuple[bytes, int]] = field(default_factory=list)
    # They cover the bases in order, and every genome file has at least one.
    alphabet_runs: AlphabetRuns = field(default_factory=lambda: np.zeros(0, _ALPHABET_RUN))
    # The position at which each record that has any letters ends.
    record_ends: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    # The inputs that weren't read into the above, because the archive has their names already.
    already_stored: list[FileDigest] = field(default_factory=list)
    # Only with --all. An annotated file is among the non-genome files, and the sequence inside it
    # is among the genome files, under the same name.
    non_genome_files: list[NonGenomeFile] = field(default_factory=list)
    pending_gene_files: list[PendingGeneFile] = field(default_factory=list)

    def new_files(self) -> list[FileFacts]:
        """Return each file and symbolic link that is to be stored, once. Folders are left out."""
        by_name = {facts.name: facts for facts in self.genome_files}
        by_name |= {file.facts.name: file.facts for file in self.non_genome_files}
        by_name |= {file.facts.name: file.facts for file in self.pending_gene_files}
        return [
            facts for facts in by_name.values() if facts.metadata.content_type != ContentType.FOLDER
        ]


def read_batch(task: ReadTask, resources: TaskResources) -> tuple[InputContents, InputReport]:
    """Read a batch of inputs. If the report has faults, the contents are incomplete."""
    options = task.batch.options

    def consume(files: Iterator[UnpackedFile]) -> InputContents:
        already_stored: list[FileDigest] = []
        files = _files_to_store(files, task, already_stored)
        genome_filter = GenomeFilter(
            resources.spill_store, task.max_text_bytes, options.split_records
        )
        genomes = genome_filter.genomes(files) if options.all_files else files
        contents = read_genomes(genomes, resources)
        contents.already_stored = already_stored
        contents.non_genome_files = genome_filter.non_genome_files
        contents.pending_gene_files = genome_filter.pending_gene_files
        return contents

    return BatchReader(task.batch, resources.advance).feed(consume)


def read_genomes(files: Iterator[UnpackedFile], resources: TaskResources) -> InputContents:
    """Take FASTA files apart into bases and layouts.

    Raises UnusableInputError for a file whose layout is larger than the format allows.
    """
    contents = InputContents()
    all_slices, all_line_groups, all_texts = [], [], []
    # The totals so far of the latest file, which may continue in the next batch.
    group_count = text_bytes = 0
    for batch in split_lines(files):
        bases, alphabets, stops = pack_letters(batch.letters, batch.slices["letter_stop"].copy())
        contents.batches.append(resources.spill_store.put_bases(int(stops[-1]), bases))
        file_indexes = []
        for facts in batch.files:
            if not contents.genome_files or contents.genome_files[-1] is not facts:
                contents.genome_files.append(facts)
                group_count = text_bytes = 0
            file_indexes.append(len(contents.genome_files) - 1)
        slices = np.empty(len(file_indexes), _SLICE)
        slices["file"] = file_indexes
        slices["bases"] = np.diff(stops, prepend=0)
        slices["alphabet"] = alphabets
        slices["line_groups"] = np.diff(batch.slices["group_stop"], prepend=0)
        all_slices.append(slices)
        all_line_groups.append(batch.line_groups)
        all_texts.append(batch.text)
        # The layout is checked as it grows, to refuse a decompression bomb before it fills memory.
        is_in_latest_file = np.repeat(slices["file"] == file_indexes[-1], slices["line_groups"])
        group_count += int(is_in_latest_file.sum())
        text_bytes += int(batch.line_groups["text_bytes"][is_in_latest_file].sum())
        _check_layout_size(contents.genome_files[-1], group_count, text_bytes)
    if all_slices:
        slices = np.concatenate(all_slices)
        contents.alphabet_runs = _alphabet_runs(slices, len(contents.genome_files))
        _add_layouts(contents, slices, np.concatenate(all_line_groups), np.concatenate(all_texts))
    return contents


def join_contents(parts: list[InputContents]) -> InputContents:
    """Lay the contents of several batches end to end."""
    joined = InputContents()
    alphabet_runs, record_ends = [joined.alphabet_runs], [joined.record_ends]
    bases = 0
    for part in parts:
        runs = part.alphabet_runs.copy()
        runs["file"] += len(joined.genome_files)
        alphabet_runs.append(runs)
        record_ends.append(part.record_ends + bases)
        bases += sum(batch.length for batch in part.batches)
        joined.batches += part.batches
        joined.genome_files += part.genome_files
        joined.record_counts += part.record_counts
        joined.layout_pages += part.layout_pages
        joined.already_stored += part.already_stored
        joined.non_genome_files += part.non_genome_files
        joined.pending_gene_files += part.pending_gene_files
    joined.alphabet_runs = np.concatenate(alphabet_runs)
    joined.record_ends = np.concatenate(record_ends)
    return joined


def _files_to_store(
    files: Iterator[UnpackedFile], task: ReadTask, already_stored: list[FileDigest]
) -> Iterator[UnpackedFile]:
    """Yield the files to store, and append the digests of the others to `already_stored`."""
    if task.watch:
        files = map(task.watch, files)
    for file in files:
        result = task.on_stored_name(file) if file.name in task.stored_names else file
        if isinstance(result, FileDigest):
            already_stored.append(result)
        else:
            yield result


def _check_layout_size(facts: FileFacts, line_groups: int, text_bytes: int) -> None:
    if line_groups > MAX_LINE_GROUPS:
        raise UnusableInputError(
            facts.origin, f"over {MAX_LINE_GROUPS:,} records and changes of line width"
        )
    if text_bytes > MAX_LAYOUT_BYTES:
        raise UnusableInputError(
            facts.origin, f"over {MAX_LAYOUT_BYTES:,} bytes of headers and blanks"
        )


def _add_layouts(
    contents: InputContents, slices: _Slices, line_groups: LineGroups, text: Bytes
) -> None:
    """Fill in the record counts, record ends and layout pages of all the genome files.

    `text` has the headers and other text of all the line groups, end to end.
    """
    files = contents.genome_files
    # File f has the line groups [file_bounds[f], file_bounds[f + 1]).
    groups_per_file = np.bincount(slices["file"], slices["line_groups"], len(files))
    file_bounds = offsets(groups_per_file.astype(np.int64))
    # How many records begin before each line group.
    records_before = offsets(np.sign(line_groups["header_bytes"]))
    contents.record_counts = np.diff(records_before[file_bounds]).tolist()

    # A line group ends a record if it has letters, and the next with letters is of another record.
    with_letters = np.flatnonzero(line_groups["letters"])
    ends_record = np.zeros(len(line_groups), np.uint8)
    ends_record[with_letters] = np.diff(records_before[with_letters + 1], append=-1) != 0
    bases_per_letter = np.where(slices["alphabet"] == RAW, BASES_PER_RAW_LETTER, 1)
    group_bases = line_groups["letters"] * np.repeat(bases_per_letter, slices["line_groups"])
    contents.record_ends = group_bases.cumsum()[ends_record != 0]

    text_bounds = offsets(line_groups["text_bytes"])
    # The least weight keeps a page within the format's limit on its files.
    weights = np.maximum(np.diff(file_bounds), _PAGE_LINE_GROUPS // MAX_PAGE_FILES)
    for first, stop in group_bounds(weights, _PAGE_LINE_GROUPS):
        low, high = file_bounds[first], file_bounds[stop]
        page = encode_layouts(
            [facts.name for facts in files[first:stop]],
            file_bounds[first : stop + 1] - low,
            line_groups[low:high],
            ends_record[low:high],
            text[text_bounds[low] : text_bounds[high]],
        )
        contents.layout_pages.append((page, stop - first))


def _alphabet_runs(slices: _Slices, file_count: int) -> AlphabetRuns:
    """Join each file's slices for as long as the alphabet stays the same.

    Empty slices are dropped, but a file with no bases at all keeps one, as an empty run.
    """
    files, has_bases = slices["file"], slices["bases"] > 0
    is_empty_file = np.bincount(files, has_bases, file_count) == 0
    starts_file = np.diff(files, prepend=-1) != 0
    kept = slices[has_bases | (is_empty_file[files] & starts_file)]
    changes_file = np.diff(kept["file"], prepend=-1) != 0
    changes_alphabet = np.diff(kept["alphabet"], prepend=-1) != 0
    firsts = np.flatnonzero(changes_file | changes_alphabet)
    runs = np.empty(len(firsts), _ALPHABET_RUN)
    runs["file"] = kept["file"][firsts]
    runs["bases"] = np.add.reduceat(kept["bases"], firsts)
    runs["alphabet"] = kept["alphabet"][firsts]
    return runs
