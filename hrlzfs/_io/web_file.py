"""Ranges of one version of a file on a web server, with retries.

A *validator* is what an answer says of the file's version: its ETag or Last-Modified. No message
here quotes a library or a server, as either may repeat a URL with its credentials.
"""

import email.utils
import http.client
import itertools
import math
import mmap
import os
import re
import tempfile
import time
from collections.abc import Iterator
from typing import IO

import requests
import urllib3

from hrlzfs._errors import ArchiveError
from hrlzfs._io.byte_source import REOPEN, Fingerprint
from hrlzfs._io.http_address import Address, Connections, error_body, is_labelled_html, is_temporary
from hrlzfs._io.mirrors import Mirrors
from hrlzfs._io.partial_content import PIECE_BYTES, Download, content_range, parts_of
from hrlzfs._progress import warn
from hrlzfs._stopping import sleep

_ATTEMPTS = 6
_TIMEOUT_SECONDS = 10.0
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_RETRY_AFTER_SECONDS = 120
# After so many failures in a row, a redirect's target may be gone for good.
_FAILURES_OF_A_TARGET = 3
# These take several ranges in a request. Others, such as S3, would answer with the whole file.
_MULTIPART_SERVERS, _RANGES_AT_ONCE = ("nginx", "Apache"), 100
# A server that merges ranges may send this much more than was asked for.
_MOST_EXTRA_BYTES = 1 << 20
_ERROR_CODE = re.compile(rb"<Code>([A-Za-z]{1,40})</Code>")
_HTML_START = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|head|body|script|meta)", re.I)
_GZIP_START = b"\x1f\x8b"
_NETWORK_FAULTS = (requests.RequestException, urllib3.exceptions.HTTPError, ConnectionError)


class _RetryableError(Exception):
    """A failure that is worth another attempt. `retry_after` is in seconds, if the server said."""

    def __init__(self, cause: str, retry_after: float = 0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class _Pause:
    """The time until which the server wants no requests, from any thread or forked process."""

    def __init__(self) -> None:
        self._end = memoryview(mmap.mmap(-1, 8)).cast("d")

    def seconds_left(self) -> float:
        return self._end[0] - time.monotonic()

    def extend(self, seconds: float) -> bool:
        """Make it last at least so long from now. Returns whether this began it."""
        now, end = time.monotonic(), self._end[0]
        self._end[0] = max(end, now + seconds)
        return end <= now


class WebFile:
    """A file at a URL. Its methods raise only ArchiveError.

    The first call of `ranges` learns the file's size. After that, any thread may call.
    """

    def __init__(self, address: Address) -> None:
        self._address, self._own_connections = address, Connections(_TIMEOUT_SECONDS)
        self.name, self._pause = address.name, _Pause()
        self._successes = 0
        self._mirrors: Mirrors | None = None
        self._early_validators: set[str] = set()
        self._fingerprint: Fingerprint = {}
        self.size: int | None = None
        # Set if the file may be appended to: any size from this on is then no change.
        self.least_size: int | None = None
        self.mtime_ns = 0
        self.ranges_at_once = 1
        # A temporary copy of the whole file, if the server ignores ranges.
        self.download: IO[bytes] | None = None

    def close(self) -> None:
        self._connections().session.close()
        if self.download:
            self.download.close()

    def expect_fingerprint(self, fingerprint: Fingerprint, has_checksums: bool) -> None:
        """From now on, refuse the answers of a server whose file lacks this fingerprint."""
        seen = self._early_validators
        trusted = seen if len(seen) == 1 else set()
        self._fingerprint = fingerprint
        self._mirrors = Mirrors(fingerprint, has_checksums, self._unconfirmed_range, trusted)
        self._confirm_validators(seen)

    def check_fingerprint(self) -> None:
        """Fetch the fingerprint's ranges again, and raise if they have changed."""
        if self._mirrors and not self._mirrors.is_unchanged():
            raise self._changed()

    def ranges(self, spans: list[tuple[int, int]]) -> list[bytes]:
        """The bytes from each start to its stop, or to the file's end.

        If the server won't send them in one answer, all but the first may come back empty.
        """
        downloads = [Download(*span) for span in spans]
        self._confirm_validators(self._complete_first(downloads))
        return [bytes(one.data) if one.is_complete else b"" for one in downloads]

    def _unconfirmed_range(self, start: int, stop: int) -> tuple[bytes, set[str]]:
        download = Download(start, stop)
        validators = self._complete_first([download])
        return bytes(download.data), validators

    def _confirm_validators(self, validators: set[str]) -> None:
        if self._mirrors is None:
            self._early_validators |= validators
        elif not self.download:
            for validator in itertools.filterfalse(self._mirrors.is_known, validators):
                with self._connections().comparison_lock:
                    if not self._mirrors.confirm(validator):
                        raise self._changed()

    def _connections(self) -> Connections:
        if self._own_connections.process != os.getpid():
            parents, self._own_connections = self._own_connections, Connections(_TIMEOUT_SECONDS)
            # The jar's own methods take a lock, which a thread may have held during the fork.
            for cookie in parents.session.cookies:
                self._own_connections.session.cookies.set_cookie(cookie)
        return self._own_connections

    def _complete_first(self, downloads: list[Download]) -> set[str]:
        """Send requests until the first is complete, each going on from where the last stopped.

        Returns the validators of the answers.
        """
        validators: set[str] = set()
        failures, successes = 0, self._successes
        while True:
            self._stop_at_the_end(downloads)
            if whole := self.download:
                for one in downloads:
                    one.data[:] = os.pread(whole.fileno(), max(one.stop - one.start, 0), one.start)
                return set()
            if downloads[0].is_complete:
                return validators
            while (seconds := self._pause.seconds_left()) > 0:
                self._sleep(seconds)
            missing = [one for one in downloads if not one.is_complete][: self.ranges_at_once]
            failure = self._attempt(missing, validators)
            if failure is None:
                self._successes += 1
                failures = 0
            elif failure.retry_after:
                # Under a rate limit, other threads may just have been quicker.
                failures = failures + 1 if successes == self._successes else 1
                successes = self._successes
                self._wait_as_asked(failure, failures)
            else:
                failures += 1
                self._back_off(failure, failures)

    def _wait_as_asked(self, failure: _RetryableError, failures: int) -> None:
        seconds = math.ceil(failure.retry_after)
        if seconds > _LONGEST_RETRY_AFTER_SECONDS:
            raise self._error(f"{failure}, and asks to wait {seconds:,} s; try again then")
        if failures == _ATTEMPTS:
            raise self._error(f"{failure}, in {_ATTEMPTS} attempts")
        if self._pause.extend(failure.retry_after):
            warn(f"{self._address.name}: {failure}; waiting {seconds} s, as it asks")

    def _back_off(self, failure: _RetryableError, failures: int) -> None:
        if failures >= _ATTEMPTS:
            raise self._error(f"{failure}, in {_ATTEMPTS} attempts")
        if failures == _FAILURES_OF_A_TARGET:
            self._address.doubt_target()
        self._sleep(_FIRST_PAUSE_SECONDS * 2 ** (failures - 1))

    def _sleep(self, seconds: float) -> None:
        if not sleep(seconds):
            raise self._error("stopped while waiting for the server")

    def _attempt(self, missing: list[Download], validators: set[str]) -> _RetryableError | None:
        """Send one request. Returns what went wrong, and raises if another attempt is no use."""
        failure = None
        try:
            self._request(missing, validators)
        except _RetryableError as raised:
            failure = raised
        except EOFError:
            failure = _RetryableError("the server's answer was cut short")
        except _NETWORK_FAULTS as error:
            failure = _RetryableError(self._cause(error))
        except ValueError:
            raise self._error("not a valid URL") from None
        except OSError as error:
            raise self._error(f"can't download it: {error.strerror or error}") from None
        is_rate_limited = failure and failure.retry_after
        if len(missing) > 1 and not (is_rate_limited or all(one.is_complete for one in missing)):
            self.ranges_at_once = 1
        return failure

    def _request(self, missing: list[Download], validators: set[str]) -> None:
        asked = ",".join(f"{one.position}-{one.stop - 1}" for one in missing)
        with self._get({"Range": f"bytes={asked}"}) as response:
            status = response.status_code
            # Some servers say 200 for a range too.
            if status == http.HTTPStatus.PARTIAL_CONTENT or (
                response.ok and content_range(response.headers.get("Content-Range", ""))
            ):
                validators.add(_validator(response))
                self._take_parts(response, missing)
            elif len(missing) > 1 and not (status >= 400 and is_temporary(response)):
                return  # It may serve them one at a time.
            elif status == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                response.close()
                self._explain_refused_range()
                return
            else:
                self._take_all(response, missing[0].stop - missing[0].start)
                return
        if self.size is None or _is_gzipped(response, missing[0]):
            self._ask_without_range(missing[0].stop, only_size=self.size is None)

    def _get(self, headers: dict[str, str]) -> requests.Response:
        return self._address.get(self._connections(), headers)

    def _take_parts(self, response: requests.Response, missing: list[Download]) -> None:
        before = [one.position for one in missing]
        allowed = sum(one.stop - one.position for one in missing) + _MOST_EXTRA_BYTES
        for span, pieces in parts_of(response):
            if span.size is not None:
                self._check_size(response, span.size)
                self._stop_at_the_end(missing)
            own = [one for one in missing if span.start <= one.position < span.stop]
            if not own:
                break
            offset = span.start
            for piece in pieces:
                if offset == 0:
                    self._refuse_web_page(response, piece)
                for one in own:
                    one.take(offset, piece)
                offset += len(piece)
                allowed -= len(piece)
                # Dropping the connection is cheaper than reading much that isn't wanted.
                is_done = span.stop - offset > PIECE_BYTES and missing[-1].is_complete
                if is_done if len(missing) == 1 else allowed < 0:
                    return
        if len(missing) == 1 and missing[0].position == before[0]:
            # For a range past a new end, simple servers name no valid range, but the true size.
            size = response.headers.get("Content-Range", "").rpartition("/")[2]
            if size.isdecimal():
                self._check_size(response, int(size))
            raise self._error("the server sent another range than was asked for")

    def _stop_at_the_end(self, downloads: list[Download]) -> None:
        if self.size is not None:
            for one in downloads:
                one.stop = min(one.stop, self.size)

    def _explain_refused_range(self) -> None:
        """Raise the cause of a 416, unless the server now sends the whole file."""
        if self.size is None:
            raise self._error("it is empty, or too short to be an hrlzfs archive")
        with self._get({"Range": "bytes=0-0"}) as response:
            if response.status_code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                raise self._changed()
            if response.status_code != http.HTTPStatus.PARTIAL_CONTENT:
                self._take_all(response, 1)
                return
            self._take_parts(response, [Download(0, 1)])
        raise _RetryableError("the server answers 416 for a range that the file had")

    def _ask_without_range(self, asked: int, only_size: bool) -> None:
        """Download it all, unless the size is enough and the headers state it."""
        with self._get({}) as response:
            length = response.headers.get("Content-Length", "")
            is_plain = response.ok and "Content-Encoding" not in response.headers
            if only_size and is_plain and length.isdecimal():
                self._check_size(response, int(length))
            else:
                self._take_all(response, asked, is_decoding=not only_size)

    def _take_all(self, response: requests.Response, asked: int, is_decoding: bool = False) -> None:
        """Keep an answer that is the whole file in a temporary file.

        `is_decoding` says that earlier ranges were of a gzipped copy, whose size was another.
        """
        if response.status_code not in (200, 203):
            raise self._refusal(response)
        with self._connections().download_lock:
            if self.download:
                return
            pieces: Iterator[bytes] = response.iter_content(PIECE_BYTES)
            self._refuse_web_page(response, first := next(pieces, b""))
            file = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                file.writelines(itertools.chain([first], pieces))
                file.flush()
                if is_decoding and not self._fingerprint:
                    self.size = None
                self._check_size(response, size := file.tell())
                for (start, stop), expected in self._fingerprint.items():
                    if hash(os.pread(file.fileno(), stop - start, start)) != expected:
                        raise self._changed()
            except BaseException:
                file.close()
                raise
            self.download = file
        if size > asked:
            warn(f"{self._address.name}: the server ignores ranges, so it was downloaded whole")

    def _check_size(self, response: requests.Response, size: int) -> None:
        if self.size is None:
            self.size = size
            self.mtime_ns = (_timestamp(response.headers.get("Last-Modified", "")) or 0) * 10**9
            if response.headers.get("Server", "").startswith(_MULTIPART_SERVERS):
                self.ranges_at_once = _RANGES_AT_ONCE
        elif size != self.size if self.least_size is None else size < self.least_size:
            raise self._web_page() if is_labelled_html(response) else self._changed()

    def _refuse_web_page(self, response: requests.Response, start: bytes) -> None:
        """Raise ArchiveError if an answer starts like HTML.

        Its Content-Type alone proves nothing, as some servers give text/html to every unknown file.
        """
        is_text = b"\0" not in start and not start.startswith(_GZIP_START)
        if _HTML_START.match(start) or (is_text and is_labelled_html(response)):
            raise self._web_page()

    def _refusal(self, response: requests.Response) -> Exception:
        status, body = response.status_code, error_body(response)
        code = _ERROR_CODE.search(body)
        phrase = code[1].decode() if code else http.client.responses.get(status, "")
        cause = f"the server answers {status} {phrase}".strip()
        if is_temporary(response):
            return _RetryableError(cause, _retry_after(response))
        advice = self._address.advice(status, body)
        return self._error(f"{cause}; {advice}" if advice else cause)

    def _cause(self, error: Exception) -> str:
        """Describe a failure of the network. Raises ArchiveError if another attempt is no use."""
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

    def _web_page(self) -> ArchiveError:
        self._address.doubt_target()
        return self._error(
            "the server sends a web page (HTML) in place of the file; "
            "it may want you to sign in, or the link may not be a direct one"
        )

    def _changed(self) -> ArchiveError:
        return self._error(f"it has changed on the server; {REOPEN}")

    def _error(self, cause: str) -> ArchiveError:
        return ArchiveError(f"{self._address.name}: {cause}")


def _validator(response: requests.Response) -> str:
    """What the server says of the file's version. A strong ETag vouches for every byte."""
    tag = response.headers.get("ETag", "")
    return tag if tag.startswith('"') else f"{tag} {response.headers.get('Last-Modified', '')}"


def _is_gzipped(response: requests.Response, download: Download) -> bool:
    """Whether ranges count the bytes of a compressed copy, which is of use only as a whole."""
    is_labelled = "gzip" in response.headers.get("Content-Encoding", "").lower()
    return is_labelled and download.start == 0 and download.data.startswith(_GZIP_START)


def _retry_after(response: requests.Response) -> float:
    """Seconds, or 0 if the server names none. A date counts from the server's own clock."""
    value = response.headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]{1,18}(\.[0-9]+)?", value):
        return float(value)
    now = _timestamp(response.headers.get("Date", "")) or time.time()
    return max((_timestamp(value) or 0) - now, 0)


def _timestamp(date: str) -> int | None:
    """Seconds since 1970 of an HTTP date, or None if it is no date."""
    try:
        parts = email.utils.parsedate_tz(date)
        return email.utils.mktime_tz(parts) if parts else None
    except (ValueError, OverflowError):
        return None
