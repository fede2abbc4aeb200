"""Names the records of GenBank, EMBL and GFF files.

A record's ID is the one that Biopython gives it, unless that is a placeholder or an earlier record
has it. A record can also be found by its other names. Those always include the first word of its
VERSION, LOCUS or ID line, which is its only name in archives that release 2 built.
"""

import re
from collections.abc import Iterable

# A record's ID, and then its other names. None holds a blank.
RecordNames = list[bytes]

_NAME_BYTES = 1000
_LINE_BYTES = 2 * _NAME_BYTES
_WORD = re.compile(rb"[^\0- ]+")
# What ENA's templates, BioPerl, Biopython and plasmid editors write where they have no accession.
_PLACEHOLDER = re.compile(rb"(\.|XXX+|<?unknown(_id)?)?(\.\d+)?", re.IGNORECASE)
_VERSIONED = re.compile(rb"([^.]*)\.(\d+)")
_SOURCE_END = re.compile(rb"\.\.>?(\d+)")
_UNITS = (b"bp", b"aa")


def is_placeholder(name: bytes) -> bool:
    """Return whether a name, such as `unknown` or `XXX`, only stands in for a missing accession."""
    return bool(_PLACEHOLDER.fullmatch(name))


class RecordNamer:
    """Names the records of one file, in order."""

    def __init__(self) -> None:
        # The words after each keyword that the next record's heading has had so far.
        self._heading: dict[bytes, list[bytes]] = {}
        self._ids: set[bytes] = set()
        self._count = 0

    def names(
        self, key_lines: Iterable[memoryview], lengths: Iterable[int | None]
    ) -> list[RecordNames]:
        """Return the names of the records that start in the next batch of the file.

        `key_lines` are the lines that a Scanner has picked from that batch. `lengths` has the
        number of bases in each of those records, or None where that isn't known yet.
        """
        found, remaining = [], iter(lengths)
        for line in key_lines:
            is_header = line[0] == ord(">")
            start = 1 if is_header else 0
            words = [word[:_NAME_BYTES] for word in _WORD.findall(line[start:_LINE_BYTES])]
            if is_header:
                next(remaining)
                found.append(words[:1] or [b""])
            elif words[0] in (b"ORIGIN", b"SQ"):
                found.append(self._choose(words[0], next(remaining)))
            else:
                self._note(words[0], words[1:])
        return found

    def _note(self, keyword: bytes, words: list[bytes]) -> None:
        """Keep the words of the first line with this keyword. LOCUS or ID starts a new heading."""
        # A comment in GenBank may have a line that starts with ID.
        if keyword == b"LOCUS" or (keyword == b"ID" and b"LOCUS" not in self._heading):
            self._heading = {}
        elif keyword == b"AC" and words[:1] == [b"*"]:
            keyword, words = b"AC *", words[1:]
        self._heading.setdefault(keyword, words)

    def _choose(self, opening: bytes, length: int | None) -> RecordNames:
        """Name the record whose bases open with the keyword `opening`, from the heading so far."""
        heading, self._heading = self._heading, {}
        self._count += 1
        is_embl = b"ID" in heading and (opening == b"SQ" or b"LOCUS" not in heading)
        candidates, first_word = (
            _embl_names(heading) if is_embl else _genbank_names(heading, length)
        )
        real = [name for name in candidates if not is_placeholder(name)]
        chosen = next(
            (name for name in real if name not in self._ids), real[0] if real else first_word
        )
        if not real and (chosen in self._ids or not chosen):
            chosen = b"%b_%d" % (chosen or b"record", self._count)
        self._ids.add(chosen)
        # The ID without its version is left out. Every record from NCBI would have it as a second
        # name, which is not worth the bytes.
        others = [name for name in real if name != chosen.rpartition(b".")[0]]
        return list(dict.fromkeys(filter(None, [chosen, first_word, *others])))


def _first(heading: dict[bytes, list[bytes]], keyword: bytes) -> bytes:
    return next(iter(heading.get(keyword, ())), b"")


def _versioned(accession: bytes, version: bytes) -> bytes:
    """Return Biopython's ID: the accession, with the number that follows the dot in `version`."""
    parts = _VERSIONED.fullmatch(version)
    if not parts or is_placeholder(accession):
        return accession if is_placeholder(version) else version
    return accession if b"." in accession else b"%b.%b" % (accession, parts[2])


def _genbank_names(
    heading: dict[bytes, list[bytes]], length: int | None
) -> tuple[RecordNames, bytes]:
    """Return a record's names, best first, and the first word of its VERSION or LOCUS line."""
    locus, version = _first(heading, b"LOCUS"), _first(heading, b"VERSION")
    name, accession = locus, _first(heading, b"ACCESSION").partition(b";")[0]
    locus_words = heading.get(b"LOCUS", [])
    if len(locus_words) > 1 and locus_words[1].lower() in _UNITS:
        # tbl2asn, which Prokka runs, leaves no blank between a long name and the length.
        source_ends = _SOURCE_END.findall(_first(heading, b"source"))
        endings = [b"%d" % length] if length else []
        line_end_bytes = next(filter(locus.endswith, endings + source_ends), b"")
        name = locus.removesuffix(line_end_bytes)
    return [_versioned(accession, version), version, name], version or locus


def _embl_names(heading: dict[bytes, list[bytes]]) -> tuple[RecordNames, bytes]:
    """Return a record's names, best first, and the first word of its ID line with any version."""
    line = b" ".join(heading[b"ID"])
    name = _first(heading, b"ID").partition(b";")[0]
    version = re.match(rb"; SV (\d{1,9})", line[len(name) :])
    first_word = b"%b.%b" % (name, version[1]) if version else name
    accession = _first(heading, b"AC").partition(b";")[0]
    # Since 2006 the ID line has seven fields, and the first is the accession.
    is_accession = line.count(b";") == 6 and not is_placeholder(name)
    best = _versioned(name if is_accession else accession, _first(heading, b"SV"))
    # A submission to ENA has no accession yet, and gives each entry's name as `AC * _NAME`.
    entry = _first(heading, b"AC *").removeprefix(b"_").removesuffix(b";")
    return ([first_word, entry] if version else [best, first_word, entry]), first_word
