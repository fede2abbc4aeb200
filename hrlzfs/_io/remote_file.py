"""An archive at a URL: ranges merged, fetched side by side, and cached in memory as slabs."""

import contextlib
import itertools
import os
import stat
import threading
from collections import OrderedDict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from hrlzfs._io.byte_source import FileStatus, Ranges
from hrlzfs._io.http_address import MOST_CONNECTIONS, Address
from hrlzfs._io.range_merger import RangeMerger, runs_of
from hrlzfs._io.web_file import WebFile
from hrlzfs._platform import machine_memory

_SLAB_BYTES = 1 << 12
# No archive is shorter, so the first request never reaches past the end of one.
_HEAD_SLABS = 3
_LEAST_CACHE_BYTES, _USUAL_CACHE_BYTES = 8 << 20, 128 << 20
_STEP_SLABS = 512


class _Traffic:
    """One process's requests. The lock also guards the cache, and is never held while waiting."""

    def __init__(self) -> None:
        self.process, self.lock = os.getpid(), threading.Lock()
        self.coming: dict[int, threading.Event] = {}


class RemoteFile:
    is_remote = True
    modifications = 0

    def __init__(self, url: str, cache_size: int | None) -> None:
        self._web = WebFile(_address(url))
        if cache_size is None:
            cache_size = 2 * min(_USUAL_CACHE_BYTES, machine_memory() // 16)
        self._capacity = max(cache_size // 2, _LEAST_CACHE_BYTES) // _SLAB_BYTES
        self._slabs: OrderedDict[int, bytes] = OrderedDict()
        self._unused: set[int] = set()
        self._own = _Traffic()
        try:
            self._fetch([range(_HEAD_SLABS)])
        except BaseException:
            self.close()
            raise
        assert self._web.size is not None
        self._facts = FileStatus(self._web.size, self._web.mtime_ns, stat.S_IFREG | 0o600)
        self._count = -(-self._facts.size // _SLAB_BYTES)
        self._widener = RangeMerger(self._count, self._is_absent)

    def close(self) -> None:
        self._web.close()
        self._slabs = OrderedDict()

    def facts(self) -> FileStatus:
        return self._facts

    def pin(self, spans: Ranges, has_checksums: bool) -> None:
        fingerprint = {(start, stop): hash(self.read(start, stop - start)) for start, stop in spans}
        self._web.pin(fingerprint, has_checksums)

    def compare(self) -> None:
        self._web.compare()

    def is_cached(self, offset: int, size: int) -> bool:
        slabs = self._span(offset, offset + size)
        return bool(self._web.download) or all(map(self._slabs.__contains__, slabs))

    def read(self, offset: int, size: int) -> bytes:
        if self._web.download:
            return self._web.ranges([(offset, offset + size)])[0]
        span = self._span(offset, offset + size)
        steps = (span[at : at + _STEP_SLABS] for at in range(0, len(span), _STEP_SLABS))
        whole = b"".join(itertools.chain.from_iterable(map(self._gather, steps)))
        return whole[offset % _SLAB_BYTES :][:size]

    def prefetch(self, needed: Ranges, guesses: Ranges = (), exactly: bool = False) -> None:
        if not self._web.download:
            slabs = (
                itertools.chain.from_iterable(itertools.starmap(self._span, own))
                for own in (needed, guesses)
            )
            self._request(next(slabs), next(slabs), exactly)

    def renew_prefetch_budget(self) -> None:
        self._widener.renew()

    def _span(self, start: int, stop: int) -> range:
        return range(max(start, 0) // _SLAB_BYTES, min(-(-stop // _SLAB_BYTES), self._count))

    def _traffic(self) -> _Traffic:
        if self._own.process != os.getpid():
            self._own = _Traffic()
        return self._own

    def _gather(self, span: range) -> list[bytes]:
        traffic, found = self._traffic(), dict[int, bytes]()
        while True:
            with traffic.lock:
                for number in filter(self._slabs.__contains__, span):
                    self._slabs.move_to_end(number)
                    found[number] = self._slabs[number]
                self._widener.reward(len(fresh := self._unused.intersection(found)))
                self._unused -= fresh
                missing = [number for number in span if number not in found]
                awaited = traffic.coming.get(missing[0]) if missing else None
            if not missing:
                return [found[number] for number in span]
            if awaited:
                awaited.wait()
            else:
                self._request(missing, (), False)

    def _is_absent(self, number: int) -> bool:
        return number not in self._slabs and number not in self._own.coming

    def _request(self, needed: Iterable[int], guesses: Iterable[int], exactly: bool) -> None:
        """Fetch those slabs that no one has or is getting, as far as half the cache holds them."""
        traffic, room, at_once = self._traffic(), self._capacity // 2, self._web.ranges_at_once
        with traffic.lock:
            numbers = list(dict.fromkeys(itertools.islice(filter(self._is_absent, needed), room)))
            if not numbers:
                return
            if exactly:
                runs = runs_of(numbers)
            else:
                runs = self._widener.widened(numbers, guesses, room - len(numbers), at_once == 1)
            requests = [runs[start : start + at_once] for start in range(0, len(runs), at_once)]
            arrivals = [threading.Event() for _ in requests]
            for request, arrival in zip(requests, arrivals, strict=True):
                for number in itertools.chain(*request):
                    traffic.coming.setdefault(number, arrival)

        def settle(request: list[range], arrival: threading.Event) -> None:
            with traffic.lock:
                for number in itertools.chain(*request):
                    if traffic.coming.get(number) is arrival:
                        del traffic.coming[number]
            arrival.set()

        def fetch(request: list[range], arrival: threading.Event) -> None:
            self._fetch(request)
            settle(request, arrival)

        with contextlib.ExitStack() as ending:
            for pair in zip(requests, arrivals, strict=True):
                ending.callback(settle, *pair)
            if len(requests) == 1:
                fetch(requests[0], arrivals[0])
                return
            # No thread outlives the call, so the process may fork.
            pool = ThreadPoolExecutor(MOST_CONNECTIONS // 2)
            ending.callback(pool.shutdown, cancel_futures=True)
            list(pool.map(fetch, requests, arrivals))

    def _fetch(self, runs: list[range]) -> None:
        parts = self._web.ranges(
            [(run.start * _SLAB_BYTES, run.stop * _SLAB_BYTES) for run in runs]
        )
        with self._traffic().lock:
            for run, data in zip(runs, parts, strict=False):
                for number, at in zip(run, range(0, len(data), _SLAB_BYTES), strict=False):
                    self._slabs[number] = data[at : at + _SLAB_BYTES]
                    self._slabs.move_to_end(number)
                    self._unused.add(number)
            while len(self._slabs) > self._capacity:
                self._unused.discard(self._slabs.popitem(last=False)[0])


def _address(url: str) -> Address:
    if url.lower().startswith("s3:"):
        from hrlzfs._io.s3_address import S3Address

        return S3Address(url)
    return Address(url)
