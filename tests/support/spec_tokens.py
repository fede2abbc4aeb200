"""A slow, obvious reader of tokens, written from docs/format-text.md. The expander's twin."""

import io
import itertools
import math
import re

from Bio.Data.CodonTable import standard_dna_table

CODONS = {**standard_dna_table.forward_table, "TGA": "W", "TAA": "Q", "TAG": "Q"}
SWAPS = bytes.maketrans(b"ATCGRYKMBVDHatcgrykmbvdh", b"TAGCYRMKVBHDtagcyrmkvbhd")
LIMIT = 10**15


def varint(data):
    value = 0
    for index in range(8):
        (byte,) = data.read(1)
        value += (byte % 128) << 7 * index
        if byte < 128:
            break
    return value


def signed(data):
    value = varint(data)
    return -(value + 1) // 2 if value % 2 else value // 2


def transformed(letters, transform):
    if transform & 2:
        letters = bytes(64 + letter % 32 for letter in letters).replace(b"U", b"T")
    if transform & 1:
        letters = letters.translate(SWAPS)[::-1]
    if transform & 8:
        letters = letters.upper()
    if transform & 2:
        assert len(letters) % 3 == 0
        text = letters.decode("latin-1")
        letters = "".join(
            CODONS.get(text[at : at + 3], "X") for at in range(0, len(text), 3)
        ).encode()
    return b"M" + letters[1:] if transform & 4 else letters


def numbered_lines(letters, before, newline, is_embl):
    for first in range(0, len(letters), 60):
        line = letters[first : first + 60]
        groups = b"".join(b" " + line[at : at + 10] for at in range(0, len(line), 10))
        number = before + first + (len(line) if is_embl else 1)
        assert number < 10 ** (9 + is_embl)
        yield (
            b"    %-66b%10d" % (groups, number) if is_embl else b"%9d%b" % (number, groups)
        ) + newline


class Expansion:
    """`text` is the chunk's bytes, and `seen` its operations. Malformed tokens raise."""

    def __init__(self, tokens, genome):
        times = int.from_bytes(tokens[-3:], "little")
        assert times + 3 <= len(tokens)
        self.data = io.BytesIO(tokens[: len(tokens) - 3 - times])
        self.times = io.BytesIO(tokens[len(tokens) - 3 - times : -3])
        self.genome, self.text, self.seen = genome, bytearray(), set()
        self.numbers, self.identifiers = [0] * 8, [None] * 32
        self.clock = self.origin = self.cursor = 0
        self.room = math.inf
        tail = bytearray()
        while byte := self.data.read(1):
            if byte[0] < 0x80:
                self.text += byte
                tail += byte
            else:
                self.operate(byte[0], bytes(tail))
                tail.clear()
        assert not self.times.read()

    def operate(self, operation, tail):
        data = self.data
        self.seen.add(
            operation if operation < 0x90 else operation & (0xF8 if operation < 0xA0 else 0xE0)
        )
        if operation >= 0xA0:
            self.identifier(operation)
        elif operation >= 0x90:
            value = self.number(operation)
            assert value >= 0
            self.text += b"%d" % value
        elif operation == 0x80:
            self.text.append(*data.read(1))
        elif operation == 0x81:
            identifier = re.search(rb"\w{0,64}\Z", tail)[0]
            start, digits, end = re.fullmatch(rb"(.*?)(\d{1,15})(\D*)", identifier).groups()
            self.identifiers = [
                (start, digits, end, len(digits) * digits.startswith(b"0")),
                *self.identifiers[:-1],
            ]
        elif operation == 0x82:
            self.numbers = [int(re.search(rb"\d{0,15}\Z", tail)[0] or 0), *self.numbers[:-1]]
        elif operation in (0x83, 0x84):
            self.time(1000 if operation == 0x83 else 1)
        elif operation == 0x85:
            self.origin += signed(data)
            assert abs(self.origin) < LIMIT
        elif operation == 0x86:
            self.room, self.width = varint(data) or math.inf, varint(data) or math.inf
            indent, line_end_bytes = signed(data), varint(data)
            assert abs(indent) <= 64 and indent != -1 and line_end_bytes in (1, 2)
            self.line_break = b"\r\n"[-line_end_bytes:] + (b"FT" if indent < 0 else b"").ljust(
                abs(indent)
            )
        elif operation == 0x87:
            letters = data.read(count := varint(data))
            assert len(letters) == count
            self.wrap(letters)
        elif operation == 0x88:
            (transform,) = data.read(1)
            assert transform < 16
            self.seen.add(("spelling", transform & 3))
            first, last = (self.origin + self.number(*data.read(1)) for _ in range(2))
            self.wrap(transformed(self.letters(first - 1, last), transform))
        elif operation == 0x8C:
            self.cursor = varint(data)
        else:
            assert operation in (0x89, 0x8A, 0x8B)
            before, crlf = divmod(0 if operation == 0x8B else varint(data), 2)
            letters = self.letters(self.cursor, self.cursor + varint(data))
            self.cursor += len(letters)
            if operation == 0x8B:
                self.wrap(letters)
            else:
                lines = numbered_lines(letters, before, b"\r\n"[1 - crlf :], operation == 0x8A)
                self.text.extend(itertools.chain(*lines))

    def letters(self, start, stop):
        assert 0 <= start < stop <= len(self.genome)
        return bytes(self.genome[start:stop])

    def number(self, operation):
        assert 0x90 <= operation < 0xA0
        if operation < 0x98:
            self.numbers.insert(0, self.numbers.pop(operation - 0x90))
        else:
            self.numbers = [
                self.numbers[operation - 0x98] + signed(self.data),
                *self.numbers[:-1],
            ]
        assert abs(self.numbers[0]) < LIMIT
        return self.numbers[0]

    def identifier(self, operation):
        start, digits, end, padding = self.identifiers.pop(operation % 32)
        if operation >= 0xC0:
            value = int(digits) + (signed(self.data) if operation >= 0xE0 else 1)
            assert 0 <= value < LIMIT
            digits = (b"%d" % value).zfill(padding)
        self.identifiers.insert(0, (start, digits, end, padding))
        self.text += start + digits + end

    def time(self, unit):
        self.clock = (self.clock // unit + signed(self.times)) * unit
        assert 0 <= self.clock < 86_400_000
        seconds = self.clock // 1000
        self.text += b"%02d:%02d:%02d" % (seconds // 3600, seconds // 60 % 60, seconds % 60)
        if unit == 1:
            self.text += b"%c%03d" % (*self.data.read(1), self.clock % 1000)

    def wrap(self, letters):
        for letter in letters:
            if self.room == 0:
                self.text += self.line_break
                self.room = self.width
            self.text.append(letter)
            self.room -= 1
