"""The names that stored files get, and the rules those names must keep."""

import hashlib
import os
import re
from collections.abc import Iterable
from urllib.parse import quote_from_bytes

from hrlzfs._errors import InputError
from hrlzfs._limits import MAX_NAME_BYTES, MAX_NAME_PART_BYTES, MAX_NESTING

_COMPRESSION_SUFFIXES = (b".gz", b".bgz", b".bgzf", b".gzip", b".xz", b".zst", b".zstd", b".bz2")
_RECORD_SUFFIX = ".fa"


def without_compression_suffix(name: bytes) -> bytes:
    while name.lower().endswith(_COMPRESSION_SUFFIXES):
        stem, suffix = os.path.splitext(name)
        if not suffix:
            break
        name = stem
    return name


def folder_of(name: bytes) -> bytes:
    """With its closing slash, so that it can be put before another name."""
    return name[: name.rfind(b"/") + 1]


def record_file_name(identifier: bytes) -> bytes:
    """`ID.fa`, with %XX for every byte that a path or a shell would take specially."""
    stem = quote_from_bytes(identifier, safe="+,=@") or "unnamed"
    stem = re.sub(r"^[.~-]", lambda first: f"%{ord(first[0]):02X}", stem)
    # Leaves room for the mount's `.fai`.
    room = MAX_NAME_PART_BYTES - len(_RECORD_SUFFIX + ".fai")
    if len(stem) > room:
        digest = "~" + hashlib.sha256(identifier).hexdigest()[:16]
        stem = stem[: room - len(digest)] + digest
    return (stem + _RECORD_SUFFIX).encode()


def check_name(name: bytes, origin: str) -> None:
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
    raise InputError(f"{origin[:300]}: the name {fault}")


def check_names(named: Iterable[tuple[bytes, str]]) -> None:
    """Refuse (name, origin) pairs that can't stand in one folder tree."""
    origins: dict[bytes, str] = {}
    for name, origin in named:
        if name in origins:
            raise InputError(
                f"{origins[name]} and {origin} would both be stored as {os.fsdecode(name)}; "
                "rename one or leave it out"
            )
        origins[name] = origin
    for name, origin in origins.items():
        folder = name
        while folder := folder.rpartition(b"/")[0]:
            if folder in origins:
                raise InputError(
                    f"{origins[folder]} would be stored as {os.fsdecode(folder)}, "
                    f"which {origin} needs as a folder; rename one or leave it out"
                )
