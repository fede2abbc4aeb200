"""Telling FASTA from other files by their first bytes.

Skipping a genome is worse than storing a stray file, since users delete their originals. So a
name that promises FASTA is never skipped: the file is stored or refused.
"""

import codecs
import re
import string

from hrlzfs._errors import InputError
from hrlzfs._inputs.chunks import HEAD_BYTES

_FASTA_SUFFIXES = (b".fa", b".fna", b".fasta", b".fas", b".faa", b".ffn", b".frn", b".fsa", b".mfa")
_OTHER_NAME = re.compile(
    rb"(^|/)(\.|README|LICEN[CS]E)"
    rb"|\.(fai|gzi|dict|gff3?|gtf|gbk|gbff|bed|vcf|fq|fastq|md|rst|txt|[ct]sv|jsonl?|log|err|out"
    rb"|done|ok|lock|py|sh)$",
    re.IGNORECASE,
)
_OTHER_FORMATS = {
    "FASTQ": rb"@[^\n]*\n(?:[A-Za-z.*-]*\r?\n)+\+",
    "SAM": rb"@(?:HD|SQ|RG|PG)\t",
    "BAM": rb"BAM\x01",
    "CRAM": rb"CRAM[\x01-\x04]",
    "GenBank": rb"LOCUS  ",
    "EMBL": rb"ID   ",
    "GFF": rb"##gff-version",
    "VCF": rb"##fileformat=VCF",
    "GFA": rb"H\tVN:Z:",
    "2bit": rb"\x43\x27\x41\x1a",
    "a web page": rb"(?i)\s*<(?:!doctype|html|\?xml)",
    "a zip file; unzip it first": rb"PK\x03\x04",
    "a Git LFS pointer; run `git lfs pull` first": rb"version https://git-lfs",
}
_APPLE_DOUBLE = b"\0\x05\x16\x07"
_WIDE_ENCODINGS = (
    ("UTF-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    ("UTF-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b">\0", b"\0>")),
)
_HEADER_START = re.compile(rb"(?:\A|[\r\n])>")
_SEQUENCE_SYMBOLS = (string.ascii_letters + "*-.").encode()
_MAX_TITLE_LINES = 3


def has_fasta_suffix(name: bytes) -> bool:
    return name.lower().endswith(_FASTA_SUFFIXES)


def is_plainly_fasta(head: bytes, name: bytes) -> bool:
    """A quick test that nearly every input passes."""
    # A tar header or UTF-16 would have a NUL.
    return head[:1] == b">" and has_fasta_suffix(name) and b"\0" not in head[:512]


def is_fasta(head: bytes, name: bytes, origin: str, named: bool) -> bool:
    """Whether to store a file. One that the user `named`, or that ought to be FASTA, may raise."""
    # macOS leaves a `._g.fa` beside each `g.fa` that it copies.
    required = named or (has_fasta_suffix(name) and not head.startswith(_APPLE_DOUBLE))
    for encoding, marks in _WIDE_ENCODINGS:
        if head.startswith(marks):
            text = head[:HEAD_BYTES].decode(encoding, "replace").encode()
            if required or _objection(text, name, required) is None:
                raise InputError(
                    f"{origin}: the text is {encoding}; convert it with "
                    f"`iconv -f {encoding} -t UTF-8`"
                )
            return False
    objection = _objection(head.removeprefix(codecs.BOM_UTF8), name, required)
    if objection and required:
        raise InputError(f"{origin}: not a FASTA file: {objection}")
    return objection is None


def _objection(head: bytes, name: bytes, required: bool) -> str | None:
    if required and head.startswith(b">"):
        return None
    for description, pattern in _OTHER_FORMATS.items():
        if re.match(pattern, head[:HEAD_BYTES].lstrip(b"\r\n")):
            return f"it looks like {description}"
    if b"\0" in head[:HEAD_BYTES]:
        return "it holds binary data"
    header = _HEADER_START.search(head)
    start = header.end() - 1 if header else len(head)
    titles = _plain_lines(head[:start])
    if titles and not header:
        return "no line starts with '>'"
    if required and (has_fasta_suffix(name) or not titles):
        return None
    sequence = b"".join(_plain_lines(head[start : start + HEAD_BYTES]))
    if len(titles) > _MAX_TITLE_LINES or not _is_sequence(sequence):
        return "it looks like ordinary text"
    if not sequence and (titles or _OTHER_NAME.search(name)):
        return "it holds no sequence"
    return None


def _plain_lines(text: bytes) -> list[bytes]:
    """The lines that are neither blank, comments nor headers."""
    lines = (line.strip() for line in text.splitlines())
    return [line for line in lines if line and not line.startswith((b";", b">"))]


def _is_sequence(text: bytes) -> bool:
    """Prose has a space or a mark in every six bytes, and sequence in blocks one in eleven."""
    return len(text.translate(None, _SEQUENCE_SYMBOLS)) * 10 <= len(text)
