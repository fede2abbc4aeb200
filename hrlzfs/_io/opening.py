"""Opens a path or a URL as a ByteSource."""

import stat

from hrlzfs._errors import ArchiveError
from hrlzfs._io.byte_source import NO_ARCHIVE, ByteSource
from hrlzfs._io.local_file import LocalFile
from hrlzfs._lru import CacheBudget
from hrlzfs._urls import is_url, shown


def open_byte_source(location: str, budget: CacheBudget | None = None) -> ByteSource:
    """Open a regular file or a URL, or raise ArchiveError. A URL's cache draws on `budget`."""
    if is_url(location):
        return _open_url(location, budget or CacheBudget())
    try:
        file = LocalFile(location)
    except IsADirectoryError as error:
        raise ArchiveError(f"{location}: a folder, {NO_ARCHIVE}") from error
    except OSError as error:
        raise ArchiveError(f"{shown(location)}: {error.strerror}") from None
    if not stat.S_ISREG(file.status.mode):
        file.close()
        raise ArchiveError(f"{location}: {NO_ARCHIVE}")
    return file


def _open_url(url: str, budget: CacheBudget) -> ByteSource:
    try:
        from hrlzfs._io.http_address import Address
        from hrlzfs._io.remote_file import RemoteFile
        from hrlzfs._io.web_file import WebFile

        if url.lower().startswith("s3:"):
            from hrlzfs._io.s3_address import S3Address

            return RemoteFile(WebFile(S3Address(url)), budget)
        return RemoteFile(WebFile(Address(url)), budget)
    except ModuleNotFoundError as error:
        raise ArchiveError(
            f"{shown(url)}: reading a URL needs {error.name}; run `pip install 'hrlzfs[remote]'`"
        ) from None
