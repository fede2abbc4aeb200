"""Answers that HTTP allows: mirrors, odd ranges, rate limits, redirects and sign-in pages."""

import email.utils
import gzip
import itertools
import os
import re
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._io import web_file as web
from hrlzfs._io.opening import open_byte_source
from hrlzfs._pack.sectors import PAYLOAD_BYTES, with_checksum
from tests.remote.conftest import PASSWORD
from tests.remote.test_traffic import unrelated
from tests.support.archives import stored
from tests.support.genomes import read_files
from tools.bench.web_server import serving

FILES = unrelated(8, 250_000)
FORMAT_1 = Path(__file__).parents[1] / "golden/format1-large.hrlz"
SPANS = [(start, start + 4096) for start in range(8 * 4096, 120 * 4096, 8 * 4096)]
PAGE = b"<!DOCTYPE html>\n<html><body>Sign in</body></html>"


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture
def server(archive):
    with serving(archive) as running:
        yield running


def reply(request, status, headers, body=b""):
    request.send_head(status, headers, len(body))
    request.wfile.write(body)


def send(request, span=None, form="bytes {}-{}/{}", content=None, status=206, **headers):
    content = content or request.server.file.read_bytes()
    span = span or request.span
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers["Content-Range"] = form.format(span.start, span.stop - 1, len(content))
    reply(request, status, headers, content[span.start : span.stop])


def without_size(request):
    if "Range" in request.headers:
        send(request, form="bytes {}-{}/*")
    else:
        reply(request, 200, {}, request.server.file.read_bytes())


def strict(request):
    if int(request.headers["Range"].rpartition("-")[2]) >= request.server.file.stat().st_size:
        request.send_head(416)
    else:
        send(request)


def with_early_hints(request):
    request.wfile.write(b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n")
    send(request)


def chunked(request):
    content, span = request.server.file.read_bytes(), request.span
    head = f"HTTP/1.1 206 \r\ncontent-range: bytes {span.start}-{span.stop - 1}/{len(content)}\r\n"
    body = content[span.start : span.stop]
    request.wfile.write(
        b"%bTransfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n"
        % (head.encode(), len(body), body)
    )


def aligned(request):
    size = request.server.file.stat().st_size
    start, stop = request.span.start // 50_000, -(-request.span.stop // 50_000)
    send(request, range(start * 50_000, min(stop * 50_000, size)))


def to_the_end(request):
    send(request, range(request.span.start, request.server.file.stat().st_size))


ANSWERS = {
    "less than asked": lambda request: send(request, request.span[:5000]),
    "capital unit": lambda request: send(request, form="BYTES {}-{}/{} "),
    "200 for a range": lambda request: send(request, status=200),
    "labelled as html": lambda request: send(request, Content_Type="text/html"),
    "labelled as gzip": lambda request: send(request, Content_Encoding="gzip"),
    "impossible date": lambda request: send(request, Last_Modified="1 Jan 999999999999 0:0 GMT"),
} | {one.__name__: one for one in (without_size, strict, with_early_hints, chunked, aligned)}
ANSWERS["to the end"] = to_the_end


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ANSWERS)
def test_every_form_of_a_range_is_read(server, kind):
    server.answer = ANSWERS[kind]
    assert stored(server.url) == FILES


def test_nothing_is_asked_past_the_end_of_the_smallest_archive(make_archive):
    files = {"a.fa": b">a\nACGT\n"}
    with serving(make_archive(files, parity=0)) as server:
        server.answer = strict
        assert server.file.stat().st_size < 4 * 4096 and stored(server.url) == files


@pytest.mark.parametrize("kind", ["203", "gzip", "ranges of gzip"])
def test_every_form_of_the_whole_file_is_read(server, kind):
    content = server.file.read_bytes()
    packed = gzip.compress(content, 1)

    def answer(request):
        if kind == "203":
            reply(request, 203, {}, content)
        elif kind == "gzip" or "Range" not in request.headers:
            reply(request, 200, {"Content-Encoding": "gzip"}, packed)
        else:
            send(request, content=packed, Content_Encoding="gzip")

    server.answer = answer
    with pytest.warns(RuntimeWarning, match="downloaded whole"):
        assert stored(server.url) == FILES


REARRANGEMENTS = {
    "reversed": (lambda spans: spans[::-1], 1),
    "merged in pairs": (lambda s: [(a[0], b[1]) for a, b in zip(s[::2], s[1::2], strict=True)], 1),
    "merged into one": (lambda spans: [(spans[0][0], spans[-1][1])], 1),
    "only the last": (lambda spans: spans[-1:], len(SPANS)),
    "refused": (lambda spans: [], len(SPANS) + 1),
}


@pytest.mark.parametrize("kind", REARRANGEMENTS)
def test_several_ranges_may_come_in_any_arrangement(server, kind, monkeypatch):
    content, (rearranged, most) = server.file.read_bytes(), REARRANGEMENTS[kind]
    monkeypatch.setattr(web, "_MULTIPART_SERVERS", ("",))

    def answer(request):
        spans = [(int(a), int(b)) for a, b in re.findall(r"(\d+)-(\d+)", request.headers["Range"])]
        spans = rearranged(spans) if len(spans) > 1 else spans
        if len(spans) < 2:
            return (
                send(request, range(spans[0][0], spans[0][1] + 1))
                if spans
                else request.send_head(416)
            )
        head = b"\r\n--a b\r\ncontent-range:bytes %d-%d/%d\r\nContent-Type: a/b\r\n\r\n"
        parts = [head % (a, b, len(content)) + content[a : b + 1] for a, b in spans]
        kind = {"Content-Type": 'Multipart/Byteranges; boundary="a b"'}
        reply(request, 206, kind, b"".join([b"preamble", *parts, b"\r\n--a b--\r\n"]))

    server.answer = answer
    source = open_byte_source(server.url)
    source.prefetch(SPANS, exactly=True)
    assert all(source.read(start, 4096) == content[start:stop] for start, stop in SPANS)
    assert len(server.asked) <= 1 + most


VALIDATORS = {
    "three mirrors": lambda n: {"ETag": f'"{n % 3}"'},
    "dates": lambda n: {"Last_Modified": email.utils.formatdate(n % 2, usegmt=True)},
    "sometimes none": lambda n: {"ETag": 'W/"1"'} if n % 2 else {},
    "always new": lambda n: {"ETag": f'"{n}"'},
}


@pytest.mark.parametrize("kind", VALIDATORS)
@pytest.mark.parametrize("is_format_1", [False, True])
def test_validators_alone_prove_no_change(archive, kind, is_format_1):
    path, numbers = FORMAT_1 if is_format_1 else archive, itertools.count()
    with serving(path) as server:
        expected, usual = stored(server.url), len(server.asked)
        server.answer = lambda request: send(request, **VALIDATORS[kind](next(numbers)))
        assert stored(server.url) == expected == stored(path)
        assert is_format_1 or next(numbers) <= usual + 8


def test_a_mirror_with_another_archive_of_format_1_is_never_mixed_in():
    other, numbers = bytearray(FORMAT_1.read_bytes()), itertools.count()
    with ArchiveStore(FORMAT_1) as store:
        size = store.manifest.stream_stop
        for at in range(0, size, PAYLOAD_BYTES):
            ((start, stop),) = store.stream.file_ranges(at, at + 1)
            other[start:stop] = with_checksum(other[start : stop - 4][::-1], at // PAYLOAD_BYTES)
    with serving(FORMAT_1) as server, ArchiveStore(server.url) as store:
        store.source._pages.clear()
        server.answer = lambda request: (
            request.send_range() if next(numbers) % 3 else send(request, content=other, ETag='"b"')
        )
        with pytest.raises(hrlzfs.ArchiveError, match="changed on the server"):
            store.read(0, 100)


@pytest.mark.parametrize("status", [200, 206])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_sign_in_page_is_called_one(server, status, is_late):
    archive = hrlzfs.open(server.url) if is_late else None
    headers = {"Content-Type": "text/html"}
    if status == 206:
        headers["Content-Range"] = f"bytes 0-{len(PAGE) - 1}/{len(PAGE)}"
    server.answer = lambda request: reply(request, status, headers, PAGE)
    with pytest.raises(hrlzfs.ArchiveError, match=r"a web page .*sign in"):
        archive["u3.fa"].open().read() if is_late else hrlzfs.open(server.url)
    server.answer = send
    assert not is_late or archive["u3.fa"].open().read() == FILES["u3.fa"]


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_obeyed_for_up_to_two_minutes(server, monkeypatch, as_date):
    slept, waits = [], iter([120, 0, 121])
    monkeypatch.setattr(web, "sleep", lambda seconds: slept.append(seconds) or True)
    monkeypatch.setattr(web.time, "monotonic", lambda: sum(slept))

    def answer(request):
        if not (seconds := next(waits)):
            return request.send_range()
        request.date_time_string = lambda: email.utils.formatdate(1000, usegmt=True)
        date = email.utils.formatdate(1000 + seconds, usegmt=True)
        request.send_head(429, {"Retry-After": date if as_date else str(seconds)})

    server.answer = answer
    with pytest.warns(RuntimeWarning, match="429 Too Many Requests; waiting 120 s"):
        source = open_byte_source(server.url)
    with pytest.raises(hrlzfs.ArchiveError, match="asks to wait 121 s"):
        source.read(100_000, 1)
    assert slept == [120]


def test_one_pause_holds_back_all_threads_and_forks(server):
    source, times = open_byte_source(server.url), []

    def answer(request):
        times.append(time.monotonic())
        request.send_head(429, {"Retry-After": "1"}) if len(times) == 1 else request.send_range()

    server.answer = answer
    with pytest.warns(RuntimeWarning, match="waiting 1 s") as said, ThreadPoolExecutor(1) as pool:
        first = pool.submit(source.read, 20_000, 1)
        while not (said or first.done()):
            time.sleep(0.01)
        if not (child := os.fork()):
            try:
                source.read(400_000, 1)
            finally:
                os._exit(0)
        source.prefetch(SPANS, exactly=True)
    os.waitpid(child, 0)
    assert len(said) == 1 and len(times) == len(SPANS) + 3 and min(times[1:]) >= times[0] + 1


def test_a_signal_ends_a_pause(server, program, tmp_path):
    def answer(request):
        is_data = 20_000 < request.span.start < 400_000
        request.send_head(503, {"Retry-After": "100"}) if is_data else request.send_range()

    server.answer = answer
    command = [program, "extract", server.url, "-o", tmp_path / "out", "--threads", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert b"waiting 100 s" in process.stderr.readline()
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM


def test_a_redirector_is_asked_once_and_once_more_when_its_link_expires(server):
    links, valid, busy = itertools.count(), [], iter([True] * 2)

    def answer(request):
        if "?" not in request.path:
            valid[:] = [f"/file?{next(links)}"]
            request.send_head(302, {"Location": valid[0]})
        elif request.path not in valid:
            request.send_head(403)
        elif request.span.start == SPANS[3][0] and next(busy, False):
            request.send_head(503)
        else:
            time.sleep(0.02)
            request.send_range()

    server.answer = answer
    source = open_byte_source(server.url)
    source.prefetch(SPANS[:7], exactly=True)
    assert valid == ["/file?0"]
    valid.clear()
    source.prefetch(SPANS[7:], exactly=True)
    assert valid == ["/file?1"] and all(source.is_cached(start, 1) for start, _ in SPANS)


def test_a_target_that_stays_down_is_given_up(server):
    targets, down = iter(["/one", "/two"]), set()

    def answer(request):
        if request.path.endswith(".hrlz"):
            request.send_head(307, {"Location": next(targets)})
        else:
            request.send_head(502) if request.path in down else request.send_range()

    server.answer = answer
    with hrlzfs.open(server.url) as archive:
        down.add("/one")
        assert archive["u3.fa"].open().read() == FILES["u3.fa"]


@pytest.mark.parametrize("variable", ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
def test_relative_paths_in_the_environment_outlast_the_daemons_move(
    nginx, archive, mounted, monkeypatch, tmp_path, variable
):
    nginx.publish(archive, "relative.hrlz")
    shutil.copy(nginx.folder / "certificate", tmp_path / "authority")
    (tmp_path / "logins").write_text(f"machine 127.0.0.1 login lab password {PASSWORD}\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(variable, "authority")
    monkeypatch.setenv("NETRC", "logins")
    with mounted(f"{nginx.secure_url}/private/relative.hrlz") as folder:
        assert read_files(folder) == FILES
