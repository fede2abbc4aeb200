"""Wraps the ranges of a file on a server in a cache, and in prefetching.

The file is cached in pages of 4 kB. Pages that are missing are merged into ranges, and those are
requested side by side.
"""

import contextlib
import itertools
import os
import stat
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from hrlzfs._io.byte_source import ByteSource, FileStatus, Ranges
from hrlzfs._io.http_address import MOST_CONNECTIONS
from hrlzfs._io.range_merger import RangeMerger, runs_of
from hrlzfs._io.web_file import WebFile
from hrlzfs._lru import CacheBudget, LruCache

_PAGE_BYTES = 1 << 12
# No archive is shorter, so the first request never reaches past the end of one.
_FIRST_PAGES = 3
# The pages that are kept however small the budget is, or prefetching would be of no use.
_KEPT_PAGES = 512
# A long read is done this many pages at a time.
_STEP_PAGES = 512


class _Page:
    __slots__ = ("data", "is_used")

    def __init__(self, data: bytes) -> None:
        self.data, self.is_used = data, False


class _Requests:
    """One process's requests that are under way. The lock is never held while waiting."""

    def __init__(self) -> None:
        self.process, self.lock = os.getpid(), threading.Lock()
        # By page: the event that is set when its request has ended.
        self.arrivals: dict[int, threading.Event] = {}


class RemoteFile(ByteSource):
    """Opening fetches the file's first pages, and raises ArchiveError if that fails."""

    has_latency = True

    def __init__(self, web: WebFile, budget: CacheBudget) -> None:
        self._web, self._budget, self.name = web, budget, web.name
        self._pages: LruCache[_Page] = LruCache(budget, lambda _: _PAGE_BYTES, keep=_KEPT_PAGES)
        self._own_requests = _Requests()
        try:
            self._fetch([range(_FIRST_PAGES)])
        except BaseException:
            self.close()
            raise
        assert web.size is not None
        self.status = FileStatus(web.size, web.mtime_ns, stat.S_IFREG | 0o600)
        self._page_count = -(-web.size // _PAGE_BYTES)
        self._merger = RangeMerger(self._page_count, self._is_absent)

    def close(self) -> None:
        self._web.close()
        self._pages.clear()

    def allow_appends(self, end: int) -> None:
        super().allow_appends(end)
        self._web.least_size = min(end, self.status.size)

    def take_fingerprint(self, ranges: Ranges, has_checksums: bool) -> None:
        hashes = {(start, stop): hash(self.read(start, stop - start)) for start, stop in ranges}
        self._web.expect_fingerprint(hashes, has_checksums)

    def check_fingerprint(self) -> None:
        self._web.check_fingerprint()

    def is_cached(self, offset: int, size: int) -> bool:
        numbers = self._pages_of(offset, offset + size)
        return bool(self._web.download) or all(map(self._pages.__contains__, numbers))

    def read(self, offset: int, size: int) -> bytes:
        if self._web.download:
            return self._web.ranges([(offset, offset + size)])[0]
        numbers = self._pages_of(offset, offset + size)
        steps = (numbers[at : at + _STEP_PAGES] for at in range(0, len(numbers), _STEP_PAGES))
        whole = b"".join(itertools.chain.from_iterable(map(self._read_pages, steps)))
        return whole[offset % _PAGE_BYTES :][:size]

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        if not self._web.download:
            # Listed first, since making the ranges may itself read the file.
            self._request(self._pages_in(list(needed)), self._pages_in(list(guesses)), exactly)

    def renew_prefetch_budget(self) -> None:
        self._merger.renew_budget()

    def _pages_of(self, start: int, stop: int) -> range:
        return range(max(start, 0) // _PAGE_BYTES, min(-(-stop // _PAGE_BYTES), self._page_count))

    def _pages_in(self, ranges: Ranges) -> Iterable[int]:
        return itertools.chain.from_iterable(itertools.starmap(self._pages_of, ranges))

    def _requests(self) -> _Requests:
        if self._own_requests.process != os.getpid():
            self._own_requests = _Requests()
        return self._own_requests

    def _read_pages(self, numbers: range) -> list[bytes]:
        """Get pages from the cache, from another thread's request, or from a new request."""
        requests, found = self._requests(), dict[int, _Page]()
        while True:
            with requests.lock:
                for number in numbers:
                    if page := found.get(number) or self._pages.get(number):
                        found[number] = page
                        self._merger.reward(not page.is_used)
                        page.is_used = True
                missing = [number for number in numbers if number not in found]
                awaited = requests.arrivals.get(missing[0]) if missing else None
            if not missing:
                return [found[number].data for number in numbers]
            if awaited:
                awaited.wait()
            else:
                # The cache may have evicted them again by the time that this returns.
                found |= self._request(missing, (), False)

    def _is_absent(self, number: int) -> bool:
        return number not in self._pages and number not in self._own_requests.arrivals

    def _request(
        self, needed: Iterable[int], guesses: Iterable[int], exactly: bool
    ) -> dict[int, _Page]:
        """Fetch and return the pages that no thread has or is getting, up to half the cache."""
        requests, at_once = self._requests(), self._web.ranges_at_once
        room = max(self._budget.available // _PAGE_BYTES // 2, _KEPT_PAGES)
        with requests.lock:
            numbers = list(dict.fromkeys(itertools.islice(filter(self._is_absent, needed), room)))
            if not numbers:
                return {}
            if exactly:
                runs = runs_of(numbers)
            else:
                runs = self._merger.widened(numbers, guesses, room - len(numbers), at_once == 1)
            batches = [runs[start : start + at_once] for start in range(0, len(runs), at_once)]
            arrivals = [threading.Event() for _ in batches]
            for batch, arrival in zip(batches, arrivals, strict=True):
                for number in itertools.chain(*batch):
                    requests.arrivals.setdefault(number, arrival)
        fetched: dict[int, _Page] = {}

        def announce(batch: list[range], arrival: threading.Event) -> None:
            with requests.lock:
                for number in itertools.chain(*batch):
                    if requests.arrivals.get(number) is arrival:
                        del requests.arrivals[number]
            arrival.set()

        def fetch(batch: list[range], arrival: threading.Event) -> None:
            fetched.update(self._fetch(batch))
            announce(batch, arrival)

        with contextlib.ExitStack() as ending:
            for pair in zip(batches, arrivals, strict=True):
                ending.callback(announce, *pair)
            if len(batches) == 1:
                fetch(batches[0], arrivals[0])
            else:
                # No thread outlives the call, so the process may fork.
                pool = ThreadPoolExecutor(MOST_CONNECTIONS // 2)
                ending.callback(pool.shutdown, cancel_futures=True)
                list(pool.map(fetch, batches, arrivals))
        return fetched

    def _fetch(self, runs: list[range]) -> dict[int, _Page]:
        """Send one request for some runs of pages, and cache and return those that come."""
        ranges = [(run.start * _PAGE_BYTES, run.stop * _PAGE_BYTES) for run in runs]
        return {
            number: self._pages.put(number, _Page(data[at : at + _PAGE_BYTES]))
            for run, data in zip(runs, self._web.ranges(ranges), strict=False)
            for number, at in zip(run, range(0, len(data), _PAGE_BYTES), strict=False)
        }
