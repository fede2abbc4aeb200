"""The names that stored files get, and the rules those names must keep."""

import os
import re
from collections.abc import Iterable

from hrlzfs._inputs.errors import UnusableInputError
from hrlzfs._limits import MAX_NAME_BYTES, MAX_NAME_PART_BYTES, MAX_NESTING

_COMPRESSION_SUFFIXES = (b".gz", b".bgz", b".bgzf", b".gzip", b".xz", b".zst", b".zstd", b".bz2")
_TAR_SUFFIXES = (b".tar", b".tgz", b".txz", b".tbz", b".tbz2", b".tzst")
_RECORD_SUFFIX = ".fa"
_RECORD_FILE = re.compile(rb"([\w.~+,=@%-]+)\.fa")
_CUT_RECORD_FILE = re.compile(rb"~[0-9a-f]{16}\.fa\Z")
_FIRST_WORD = re.compile(rb"\S*")
_ENCODED_BLANK = re.compile(rb"%(?:20|09|0B|0C)")


def without_compression_suffix(name: bytes) -> bytes:
    while name.lower().endswith(_COMPRESSION_SUFFIXES):
        stem, suffix = os.path.splitext(name)
        if not suffix:
            break
        name = stem
    return name


def has_tar_suffix(name: bytes) -> bool:
    return without_compression_suffix(name).lower().endswith(_TAR_SUFFIXES)


def has_packing_suffix(name: bytes) -> bool:
    return name.lower().endswith((*_COMPRESSION_SUFFIXES, *_TAR_SUFFIXES, b".zip"))


def folder_of(name: bytes) -> bytes:
    """A name's folder with its closing slash, so that it can be put before another name."""
    return name[: name.rfind(b"/") + 1]


def base_name(name: bytes) -> bytes:
    return name.rpartition(b"/")[2]


def identifier_of(header: bytes) -> bytes:
    return _FIRST_WORD.match(header)[0]  # type: ignore[index]  # It matches any text.


def name_by_identifier(name: bytes) -> bytes | None:
    """For the file of a record that is named by its whole header, the name that its ID gives."""
    blank = _ENCODED_BLANK.search(name, len(folder_of(name)))
    return name[: blank.start()] + _RECORD_SUFFIX.encode() if blank else None


def record_file_name(identifier: bytes) -> bytes:
    """`ID.fa`, with %XX for every byte that a path or a shell would take specially."""
    # Imported late, because `get` would wait for them.
    import hashlib
    from urllib.parse import quote_from_bytes

    stem = quote_from_bytes(identifier, safe="+,=@") or "unnamed"
    stem = re.sub(r"^[.~-]", lambda first: f"%{ord(first[0]):02X}", stem)
    # Leaves room for the mount's `.fai`.
    room = MAX_NAME_PART_BYTES - len(_RECORD_SUFFIX + ".fai")
    if len(stem) > room:
        digest = "~" + hashlib.sha256(identifier).hexdigest()[:16]
        stem = stem[: room - len(digest)] + digest
    return (stem + _RECORD_SUFFIX).encode()


def is_named_after(file_name: bytes, header: bytes) -> bool:
    """Whether --split-records could have given this name to the record with this header."""
    return file_name in (record_file_name(identifier_of(header)), record_file_name(header))


def identifier_in(name: bytes) -> bytes | None:
    """The ID that a file's name spells, if --split-records could have made it. It may be cut."""
    found = _RECORD_FILE.fullmatch(name, len(folder_of(name)))
    if not found or b"%" not in found[1]:
        return found[1] if found else None
    from urllib.parse import unquote_to_bytes

    return identifier_of(unquote_to_bytes(found[1]))


def has_encoded_identifier(name: bytes) -> bool:
    """Whether a name has %XX just where --split-records would put it, as no other file's has."""
    file_name = name[len(folder_of(name)) :]
    return b"%" in file_name and file_name == record_file_name(identifier_in(file_name) or b"")


def has_truncated_identifier(name: bytes) -> bool:
    """Whether it is the name of a record whose ID was too long, and so ends in a hash."""
    return len(name) > MAX_NAME_PART_BYTES // 2 and bool(_CUT_RECORD_FILE.search(name))


def is_surely_valid(name: bytes) -> bool:
    """A quick test of a name from the filesystem, which nearly all valid names pass."""
    return len(name) <= MAX_NAME_PART_BYTES and name.count(b"/") < MAX_NESTING


def check_names(names: Iterable[bytes], archive: str) -> None:
    for name in [name for name in names if len(name) > MAX_NESTING and not is_surely_valid(name)]:
        check_name(name.removesuffix(b"/"), f"{archive}:{os.fsdecode(name)}")


def check_name(name: bytes, origin: str) -> None:
    """Raise UnusableInputError if a name breaks a limit. A folder's must have no closing slash."""
    parts = name.split(b"/")
    if len(name) > MAX_NAME_BYTES:
        fault = f"is longer than {MAX_NAME_BYTES:,} bytes"
    elif len(parts) > MAX_NESTING:
        fault = f"is nested more than {MAX_NESTING} deep"
    elif len(name) > MAX_NAME_PART_BYTES and max(map(len, parts)) > MAX_NAME_PART_BYTES:
        fault = f"has a part longer than {MAX_NAME_PART_BYTES} bytes"
    elif not parts[-1] or b"\0" in name:
        fault = "is empty or holds a NUL byte"
    else:
        return
    raise UnusableInputError(origin[:300], f"the name {fault}")
