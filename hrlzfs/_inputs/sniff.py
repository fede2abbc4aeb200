"""Telling FASTA from other files by their first bytes.

Skipping a genome is worse than storing a stray file, since users delete their originals. So a
name that promises FASTA is never skipped: the file is stored or refused.
"""

import codecs
import re
import string

from hrlzfs._inputs.chunks import HEAD_BYTES

_FASTA_SUFFIXES = (b".fa", b".fna", b".fasta", b".fas", b".faa", b".ffn", b".frn", b".fsa", b".mfa")
_ANNOTATION_SUFFIXES = tuple(b".gb .gbk .gbf .gbff .genbank .gpff .embl .gff .gff3 .gtf".split())
_OTHER_NAME = re.compile(
    rb"(^|/)(\.|README|LICEN[CS]E)"
    rb"|\.(fai|gzi|dict|gff3?|gtf|gbk|gbff|bed|vcf|fq|fastq|md|rst|txt|[ct]sv|jsonl?|log|err|out"
    rb"|done|ok|lock|py|sh)$",
    re.IGNORECASE,
)
_SEQUENCE_FORMATS = {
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
}
_OTHER_FORMATS = {
    **_SEQUENCE_FORMATS,
    "a web page": rb"(?i)\s*<(?:!doctype|html|\?xml)",
    "a zip file; name it as an input to store the genomes in it": rb"PK\x03\x04",
    "an archive; name it as an input, uncompressed": rb"\0{10}\x08\0{5}\xde\xc0\xef\xbe",
    "a Git LFS pointer; run `git lfs pull` first": rb"version https://git-lfs",
}
# Binary, so never taken for FASTA. They may well hold some.
_FOREIGN_PACKING = {
    "compress (.Z)": b"\x1f\x9d",
    "lzip": b"LZIP\x01",
    "lzma": b"\x5d\0\0",
    "lz4": b"\x04\x22\x4d\x18",
    "lzop": b"\x89LZO\0",
    "7-Zip": b"7z\xbc\xaf\x27\x1c",
    "RAR": b"Rar!\x1a\x07",
}
_APPLE_DOUBLE = b"\0\x05\x16\x07"
_HEADER_START = re.compile(rb"(?:\A|[\r\n])>")
_SEQUENCE_SYMBOLS = (string.ascii_letters + "*-.").encode()
_MAX_TITLE_LINES = 3


def has_fasta_suffix(name: bytes) -> bool:
    return name.lower().endswith(_FASTA_SUFFIXES)


def has_annotation_suffix(name: bytes) -> bool:
    return name.lower().endswith(_ANNOTATION_SUFFIXES)


def has_sequence_or_annotation_suffix(bare_name: bytes) -> bool:
    """Whether a name, without any compression suffix, ends as FASTA or annotation does."""
    return has_fasta_suffix(bare_name) or has_annotation_suffix(bare_name)


def is_plainly_fasta(head: bytes, name: bytes) -> bool:
    """A quick test for FASTA, which nearly every input passes."""
    return starts_plainly(head) and has_fasta_suffix(name)


def starts_plainly(head: bytes) -> bool:
    # A tar header or UTF-16 would have a NUL.
    return head[:1] == b">" and head.find(0, 0, 512) < 0


def has_non_fasta_name(name: bytes) -> bool:
    return bool(_OTHER_NAME.search(name))


def ought_to_be_fasta(head: bytes, name: bytes) -> bool:
    # macOS leaves a `._g.fa` beside each `g.fa` that it copies.
    return has_fasta_suffix(name) and not head.startswith(_APPLE_DOUBLE)


def may_hold_sequence(head: bytes) -> bool:
    """Whether a file's first bytes look like sequence in any format, or like lines of bases."""
    start = head.removeprefix(codecs.BOM_UTF8)[:HEAD_BYTES].lstrip()
    letters = b"".join(start.split())
    return (
        start.startswith((b">", b"PK\x03\x04", *_FOREIGN_PACKING.values()))
        or any(re.match(pattern, start) for pattern in _SEQUENCE_FORMATS.values())
        or (bool(letters) and not letters.upper().translate(None, b"ACGTUN-"))
        or (bool(_HEADER_START.search(start)) and why_not_fasta(start, b"g.fa", True) is None)
    )


def why_not_fasta(head: bytes, name: bytes, required: bool) -> str | None:
    """Why a file isn't FASTA, or None if it is. One that is `required` is judged leniently."""
    head = head.removeprefix(codecs.BOM_UTF8)
    if required and head.startswith(b">"):
        return None
    for description, pattern in _OTHER_FORMATS.items():
        if re.match(pattern, head[:HEAD_BYTES].lstrip(b"\r\n")):
            return f"it looks like {description}"
    for program, magic in _FOREIGN_PACKING.items():
        if head.startswith(magic):
            return f"it is packed with {program}; unpack it first"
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
    if not sequence and (titles or has_non_fasta_name(name)):
        return "it holds no sequence"
    return None


def _plain_lines(text: bytes) -> list[bytes]:
    """The lines that are neither blank, comments nor headers."""
    lines = (line.strip() for line in text.splitlines())
    return [line for line in lines if line and not line.startswith((b";", b">"))]


def _is_sequence(text: bytes) -> bool:
    """Prose has a space or a mark in every six bytes, and sequence in blocks one in eleven."""
    return len(text.translate(None, _SEQUENCE_SYMBOLS)) * 10 <= len(text)
