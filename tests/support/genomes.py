"""Seeded genomes and awkward FASTA that the tests share."""

import random
from pathlib import Path

import numpy as np

COMPLEMENT = bytes.maketrans(b"ACGTacgt", b"TGCAtgca")
ALPHABETS = [b"ACGT", b"ACGTacgtNn", b"ACGTURYKMSWBDHVNacgturykmswbdhvn-.*", b"N", b"MKVLEQFPIW*"]


def random_bases(rng, length, alphabet=b"ACGT"):
    picks = np.random.default_rng(rng.getrandbits(32)).integers(len(alphabet), size=length)
    return np.frombuffer(alphabet, np.uint8)[picks].tobytes()


def reverse_complement(bases):
    return bases.translate(COMPLEMENT)[::-1]


def mutate(rng, bases, rate=0.005):
    """Mostly substitutions, with some short insertions and deletions."""
    result = bytearray(bases)
    for _ in range(round(len(bases) * rate)):
        place = rng.randrange(len(result))
        removed, added = rng.choice([(1, 1)] * 8 + [(0, 3), (3, 0)])
        result[place : place + removed] = bytes(rng.choices(b"ACGT", k=added))
    return bytes(result)


def wrap(bases, width=60, newline=b"\n"):
    return b"".join(bases[i : i + width] + newline for i in range(0, len(bases), width))


def fasta(records, width=60, newline=b"\n"):
    """The text of (header, bases) pairs."""
    return b"".join(b">" + name + newline + wrap(bases, width, newline) for name, bases in records)


def related_sequences(count=6, length=20_000, seed=1, rate=0.005):
    """Sequences that evolved along a random tree."""
    rng = random.Random(seed)
    sequences = [random_bases(rng, length)]
    while len(sequences) < count:
        sequences.append(mutate(rng, rng.choice(sequences), rate))
    return sequences


def related_genomes(count=6, length=20_000, seed=1, contigs=3):
    """{"g0.fa": text, ...}: assemblies whose records, contig_1 onwards, lie on either strand."""
    rng = random.Random(seed)
    files = {}
    for number, bases in enumerate(related_sequences(count, length, seed)):
        step = len(bases) // contigs
        cuts = [0, *(k * step + rng.randrange(step // 2) for k in range(1, contigs)), len(bases)]
        records = []
        for k in range(contigs):
            piece = bases[cuts[k] : cuts[k + 1]]
            header = b"contig_%d strain %d length=%d" % (k + 1, number, len(piece))
            records.append((header, reverse_complement(piece) if rng.random() < 0.3 else piece))
        files[f"g{number}.fa"] = fasta(records)
    return files


def awkward_files():
    """{name: text}, with one irregularity in each file."""
    rng = random.Random(7)
    a, b = random_bases(rng, 250), random_bases(rng, 180)
    two = [(b"a first", a), (b"b second", b)]
    tidy = fasta(two)
    long_header = b"x" * 10_000
    texts = {
        "tidy": tidy,
        "crlf": fasta(two, newline=b"\r\n"),
        "crlf_in_one_record": fasta(two[:1], newline=b"\r\n") + fasta(two[1:]),
        "crlf_in_one_line": b">a\nACGT\nACGT\r\nACGT\n",
        "cr_alone": fasta(two, newline=b"\r"),
        "no_final_newline": tidy[:-1],
        "one_line_no_newline": b">a\nACGT",
        "byte_order_mark": b"\xef\xbb\xbf" + tidy,
        "blank_before": b"\n\r\n" + tidy,
        "blank_between": tidy.replace(b"\n>", b"\n\n\n>"),
        "blank_inside": b">a\nACGT\n\nACGT\n",
        "blank_after_header": b">a\n\nACGT\n",
        "blank_after": tidy + b"\n\n",
        "trailing_spaces": fasta(two, newline=b" \t\n"),
        "one_trailing_space": b">a\nACGT\nACGT \nAC\n",
        "inner_spaces": b">a\nACGT ACGT\nACGT ACGT\nAC\n",
        "comment_first": b"; a comment\n;another\n" + tidy,
        "comment_with_address": b"; by x@y.z today\n; more\n" + tidy,
        "comment_inside": b">a\n;a comment\nACGT\n",
        "title_first": b"My sequences\n" + tidy,
        "widths_between": fasta(two[:1], 70) + fasta(two[1:], 11),
        "widths_within": b">a\nACGTAC\nACG\nACGTACGT\nA\n",
        "one_line": fasta(two, 1000),
        "empty_first": b">e\n" + tidy,
        "empty_between": fasta([two[0], (b"e", b""), two[1]]),
        "empty_last": tidy + b">e\n",
        "header_only": b">e",
        "repeated_ids": fasta([(b"a", b""), *two, (b"a again", b)]),
        "empty_header": fasta([(b"", a), two[1]]),
        "indented_header": fasta([(b" a", a), (b"\tb c", b)]),
        "long_headers": fasta([(long_header + b"1", a), (long_header + b"2", b)]),
        "numeric_headers": fasta([(b"007 -6 0.660", a), (b"008 -06 0.66", b), (b"9 +1 1e3", b)]),
        "tab_header": fasta([(b"a\tb\t>c", a)]),
        "latin1_header": fasta([(b"caf\xe9 \xff", a)]),
        "utf8_header": fasta([("café β".encode(), a)]),
        "colons": fasta([(b"HLA-A*01:01:01:01", a), (b"b", b), (b"b:1-9", a)]),
        "lower_case": fasta([(b"a", a[:99].lower() + a[99:])]),
        "iupac": fasta([(b"a", ALPHABETS[2] * 5)]),
        "all_n": fasta([(b"a", b"N" * 500)]),
        "protein": fasta([(b"p", random_bases(rng, 300, ALPHABETS[4]))]),
        "empty": b"",
    }
    return {f"{name}.fa": text for name, text in texts.items()}


def awkward_fasta(rng):
    """A random file that mixes the irregularities of `awkward_files`. About half are indexable."""
    newline = rng.choice([b"\n"] * 12 + [b"\r\n"] * 5 + [b" \n", b"\t\r\n", b"\r"])
    blank = newline.lstrip(b" \t")
    preambles = [blank, blank * 2, b"\xef\xbb\xbf", b"; note" + blank, b"Title" + blank]
    parts = [rng.choice([b""] * 15 + preambles)]
    for number in range(rng.randint(1, 5)):
        parts.append(b">" + _awkward_header(rng, number) + newline)
        bases = _awkward_bases(rng)
        width = rng.choice([1, 7, 60, 60, 61, 80, len(bases) + 1])
        lines = [bases[i : i + width] + newline for i in range(0, len(bases), width)]
        if lines and rng.random() < 0.2:
            place = rng.choice([0, rng.randrange(len(lines)), len(lines) - 1])
            lines[place] = _spoil(rng, lines[place])
        parts += [*lines, blank * rng.choice([0, 0, 0, 0, 1, 2])]
    text = b"".join(parts)
    return text.rstrip(b"\r\n") if rng.random() < 0.2 else text


def _awkward_header(rng, number):
    plain = b"r%d" % number
    names = [b"", b"r0", b" " + plain, b"HLA-A*01:0%d" % number, b"caf\xe9", "β".encode(), b"007"]
    notes = [b" -6 0.660", b"\tlength=%d" % rng.randrange(999), b" >", b" " + b"x" * 10_000 + plain]
    return rng.choice([plain] * 9 + names) + rng.choice([b""] * 4 + notes)


def _awkward_bases(rng):
    length = rng.choice([0, 1, 60, 120, *(rng.randrange(2000) for _ in range(6))])
    bases = random_bases(rng, length, rng.choice(ALPHABETS[:1] * 3 + ALPHABETS))
    start, stop = sorted(rng.randint(0, length) for _ in range(2))
    middle = bases[start:stop]
    return bases[:start] + rng.choice([middle, middle.lower(), b"N" * len(middle)]) + bases[stop:]


def _spoil(rng, line):
    letters = line.rstrip()
    return rng.choice(
        [letters + b"\n", letters + b"\r\n", letters + b"  \n", line + b"\n", line[1:], b"A" + line]
    )


def write_files(folder, files):
    """Write {relative name: bytes} below the folder, and return the folder."""
    folder = Path(folder)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def read_files(folder):
    """The inverse of `write_files`."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
