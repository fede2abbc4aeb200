"""Ranges of one version of a file on a web server.

No message here quotes a library or a server, as either may repeat a URL with its credentials.
"""

import contextlib
import email.utils
import http.client
import os
import re
import tempfile
import threading
import time
from typing import IO, Any, NamedTuple

import requests
import urllib3

from hrlzfs._errors import ArchiveError
from hrlzfs._progress import warn
from hrlzfs._urls import name_of
from hrlzfs._version import __version__

MOST_CONNECTIONS = 32
_ATTEMPTS, _TIMEOUT_SECONDS = 6, 10.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 10.0
_PIECE_BYTES, _PART_HEAD_BYTES = 1 << 16, 512
# These take several ranges in a request. Others, such as S3, would answer with the whole file.
_MULTIPART_SERVERS, _RANGES_AT_ONCE = ("nginx", "Apache"), 100
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")
_ERROR_CODE = re.compile(rb"<Code>([A-Za-z]{1,40})</Code>")
_NETWORK_FAULTS = (requests.RequestException, urllib3.exceptions.HTTPError, ConnectionError)


class Version(NamedTuple):
    size: int
    tag: str | None
    modified: str | None

    @property
    def mtime_ns(self) -> int:
        parts = email.utils.parsedate_tz(self.modified or "")
        return email.utils.mktime_tz(parts) * 10**9 if parts else 0


class Address:
    """Where to send requests. The place that a redirect led to is used for as long as it works."""

    def __init__(self, url: str) -> None:
        self.name, self._url = name_of(url), url
        self._shortcut: tuple[str, dict[str, Any]] | None = None

    def get(self, session: requests.Session, headers: dict[str, str]) -> requests.Response:
        if shortcut := self._shortcut:
            self._shortcut = None
            url, own = shortcut
            response = send(session, url, headers | own)
            if response.ok:
                self._shortcut = shortcut
                return response
            response.close()
        response = send(session, self._url, headers)
        if response.history and response.ok:
            # requests has dropped the login if the redirect led to another host.
            self._shortcut = (
                response.url,
                {"Authorization": response.request.headers.get("Authorization")},
            )
        return response


def send(
    session: requests.Session, url: str, headers: dict[str, str], **options: Any
) -> requests.Response:
    return session.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS, **options)


class _Setback(Exception):
    """Worth another attempt."""

    def __init__(self, cause: str, pause: float = 0) -> None:
        super().__init__(cause)
        self.pause = pause


class _Connections:
    """One process's. A forked child must not talk on its parent's sockets."""

    def __init__(self) -> None:
        self.process, self.downloading = os.getpid(), threading.Lock()
        self.session = requests.Session()
        self.session.headers.update(
            {"Accept-Encoding": "identity", "User-Agent": f"hrlzfs/{__version__}"}
        )
        for scheme in "http://", "https://":
            self.session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=MOST_CONNECTIONS))


class WebFile:
    """The first range fixes the version. Any thread may then call. Raises only ArchiveError."""

    def __init__(self, address: Address) -> None:
        self._address, self._own = address, _Connections()
        self.version: Version | None = None
        self.ranges_at_once = 1
        # All of it, from a server that ignores ranges.
        self.download: IO[bytes] | None = None

    def close(self) -> None:
        self._connections().session.close()
        if self.download:
            self.download.close()

    def ranges(self, spans: list[tuple[int, int]]) -> list[bytes]:
        """Up to `ranges_at_once` in one request. If that fails in any way, only the first comes."""
        if len(spans) > 1 and self.ranges_at_once > 1:
            with contextlib.suppress(*_NETWORK_FAULTS, ValueError):
                return self._several(spans)
            self.ranges_at_once = 1
        return [self.range(*spans[0])]

    def range(self, start: int, stop: int) -> bytes:
        """Up to the file's end. An attempt goes on from where the last was cut off."""
        received = bytearray()
        for attempt in range(_ATTEMPTS):
            try:
                if not self.download:
                    self._attempt(start + len(received), stop, received)
                if self.download:
                    return os.pread(self.download.fileno(), stop - start, start)
                return bytes(received)
            except _Setback as setback:
                cause, pause = str(setback), setback.pause
            except _NETWORK_FAULTS as error:
                cause, pause = self._cause(error), 0
            except ValueError:
                raise self._error("not a valid URL") from None
            except OSError as error:
                raise self._error(f"can't download it: {error.strerror or error}") from None
            if attempt + 1 < _ATTEMPTS:
                pause = max(pause, _FIRST_PAUSE_SECONDS * 2**attempt)
                time.sleep(min(pause, _LONGEST_PAUSE_SECONDS))
        raise self._error(f"{cause}, in {_ATTEMPTS} attempts")

    def _connections(self) -> _Connections:
        if self._own.process != os.getpid():
            self._own = _Connections()
        return self._own

    def _attempt(self, start: int, stop: int, received: bytearray) -> None:
        headers = {"Range": f"bytes={start}-{stop - 1}"}
        with self._address.get(self._connections().session, headers) as response:
            if response.status_code == http.HTTPStatus.OK:
                self._take_all(response, stop - start)
                return
            if response.status_code != http.HTTPStatus.PARTIAL_CONTENT:
                raise self._refusal(response)
            span = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
            if not span or int(span[1]) != start:
                raise self._error("the server sent another range than was asked for")
            self._check(response, int(span[3]))
            goal = len(received) + min(stop, int(span[3])) - start
            while piece := response.raw.read(min(_PIECE_BYTES, goal - len(received))):
                received += piece
            if len(received) < goal:
                raise _Setback("the server's answer was cut short")

    def _several(self, spans: list[tuple[int, int]]) -> list[bytes]:
        assert self.version
        size = self.version.size
        asked = [b"%d-%d" % (start, min(stop, size) - 1) for start, stop in spans]
        headers = {"Range": f"bytes={b','.join(asked).decode()}"}
        with self._address.get(self._connections().session, headers) as response:
            if not response.headers.get("Content-Type", "").startswith("multipart/byteranges"):
                raise ValueError
            self._check(response, size)
            body = response.raw.read(sum(b - a + _PART_HEAD_BYTES for a, b in spans))
        parts, at = [], 0
        for (start, stop), span in zip(spans, asked, strict=True):
            # Only a part's head can say this, as the data before it has been stepped over.
            head = body.index(b"bytes %b/%d\r\n" % (span, size), at, at + _PART_HEAD_BYTES)
            first = body.index(b"\r\n\r\n", head) + 4
            parts.append(body[first : (at := first + min(stop, size) - start)])
        if at > len(body):
            raise ValueError
        return parts

    def _take_all(self, response: requests.Response, asked: int) -> None:
        with self._connections().downloading:
            if self.download:
                return
            file = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                file.writelines(response.iter_content(_PIECE_BYTES))
                file.flush()
                self._check(response, size := file.tell())
            except BaseException:
                file.close()
                raise
            self.download = file
        if size > asked:
            warn(f"{self._address.name}: the server ignores ranges, so it was downloaded whole")

    def _check(self, response: requests.Response, size: int) -> None:
        version = Version(size, *map(response.headers.get, ("ETag", "Last-Modified")))
        if self.version is None:
            self.version = version
            if response.headers.get("Server", "").startswith(_MULTIPART_SERVERS):
                self.ranges_at_once = _RANGES_AT_ONCE
        if version != self.version:
            raise self._changed()

    def _refusal(self, response: requests.Response) -> Exception:
        status = response.status_code
        if status == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return self._changed() if self.version else self._error("it is empty")
        code = _ERROR_CODE.search(response.raw.read(_PIECE_BYTES))
        phrase = code[1].decode() if code else http.client.responses.get(status, "")
        cause = f"the server answers {status} {phrase}".strip()
        if status in (408, 429) or status >= 500:
            pause = response.headers.get("Retry-After", "")
            return _Setback(cause, int(pause) if re.fullmatch(r"[0-9]{1,9}", pause) else 0)
        return self._error(cause + "; check the credentials" * (status in (401, 403)))

    def _cause(self, error: Exception) -> str:
        """Of a setback. Raises if another attempt is no use."""
        if isinstance(error, ValueError):
            raise self._error("not a valid URL, or a redirect to one that isn't") from None
        if isinstance(error, requests.TooManyRedirects):
            raise self._error("its redirects never end") from None
        root: BaseException = error
        while deeper := root.__cause__ or root.__context__:
            root = deeper
        if reason := getattr(root, "verify_message", None):
            raise self._error(f"the server's certificate isn't trusted: {reason}") from None
        if isinstance(root, TimeoutError):
            return f"the server was silent for {_TIMEOUT_SECONDS:g} s"
        return f"the connection failed: {getattr(root, 'strerror', None) or 'it was dropped'}"

    def _changed(self) -> ArchiveError:
        return self._error("it has changed on the server; open or mount it again")

    def _error(self, cause: str) -> ArchiveError:
        return ArchiveError(f"{self._address.name}: {cause}")
