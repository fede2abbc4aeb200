"""What is fetched, and what happens when a server misbehaves."""

import contextlib
import itertools
import os
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import hrlzfs
from hrlzfs._io import remote_file
from hrlzfs._io import web_file as web
from hrlzfs._io.opening import open_byte_source
from hrlzfs._lru import CacheBudget
from hrlzfs._urls import display_name, shown
from tests.conftest import TIMEOUT
from tests.support.genomes import fasta, write_files
from tests.support.samples import serial_genomes
from tools.bench.web_server import serving

_LETTERS = bytes(b"ACGT"[value % 4] for value in range(256))


def unrelated(count, length, seed=1):
    rng = random.Random(seed)
    bases = (rng.randbytes(length).translate(_LETTERS) for _ in range(count))
    return {f"u{number}.fa": fasta([(b"r", one)]) for number, one in enumerate(bases)}


FILES = unrelated(40, 250_000) | serial_genomes(60, 50_000)


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture
def server(archive, tmp_path):
    with serving(shutil.copy(archive, tmp_path / "a.hrlz")) as running:
        yield running


def read(url, name):
    with hrlzfs.open(url) as archive:
        return archive[name].open().read()


def misbehaving(server, fault, turns):
    """`turns` says for each request whether it gets the fault."""
    server.answer = lambda request: fault(request) if next(turns) else request.send_range()


@pytest.mark.parametrize("name", ["u7.fa", "0.fa", "30.fa", "59.fa"])
def test_one_genome_takes_a_few_requests_and_little_of_the_archive(server, name):
    assert read(server.url, name) == FILES[name]
    assert len(server.asked) <= 9 and sum(map(len, server.asked)) < server.file.stat().st_size / 10


def test_a_chain_through_many_added_sections_costs_no_request_a_link(server, tmp_path):
    files = serial_genomes(20, 20_000, seed=2)
    for name, text in files.items():
        hrlzfs.add(server.file, write_files(tmp_path / name, {f"new{name}": text}))
    assert read(server.url, "new19.fa") == files["19.fa"] and len(server.asked) <= 9


def test_any_ranges_are_right_from_any_thread_and_the_cache_is_bounded(server, monkeypatch):
    monkeypatch.setattr(remote_file, "_KEPT_PAGES", 8)
    source, content = open_byte_source(server.url, CacheBudget(200_000)), server.file.read_bytes()

    def browse(seed):
        rng = random.Random(seed)
        for _ in range(25):
            start, size = rng.randrange(len(content) + 9000), rng.choice([0, 1, 5000, 300_000])
            source.prefetch([(start, start + 1)], [(start - size, start)])
            assert source.read(start, size) == content[start : start + size]

    list(ThreadPoolExecutor(4).map(browse, range(4)))
    assert 0 < sum(source.is_cached(at, 1) for at in range(0, len(content), 4096)) * 4096 <= 200_000


def test_scattered_ranges_are_fetched_side_by_side(server):
    source, together = open_byte_source(server.url), threading.Barrier(3, timeout=TIMEOUT)
    server.answer = lambda request: (together.wait(), request.send_range())
    source.prefetch([(start, start + 10) for start in (500_000, 1_000_000, 1_008_000, 2_000_000)])
    assert len(server.asked) == 1 + 3 and source.is_cached(1_000_000, 8010)


FAULTS = {
    "429 Too Many": lambda request: request.send_head(429, {"Retry-After": "0"}),
    "503 Service": lambda request: request.send_head(503),
    "dropped": lambda request: setattr(request, "close_connection", True),
    "dropped|cut short": lambda request: request.send_range(100),
    "silent": lambda request: None,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_setbacks_are_retried_a_bounded_number_of_times(server, cause, monkeypatch):
    monkeypatch.setattr(web, "_TIMEOUT_SECONDS", 0.1 if cause == "silent" else TIMEOUT)
    misbehaving(server, FAULTS[cause], itertools.chain([1, 0, 1, 1], itertools.repeat(0)))
    with hrlzfs.open(server.url) as archive:
        assert archive["u1.fa"].open().read() == FILES["u1.fa"]
        server.answer, server.asked = FAULTS[cause], []
        with pytest.raises(hrlzfs.ArchiveError, match=f"({cause}).*in 6 attempts") as caught:
            archive["59.fa"].open().read()
        assert len(server.asked) <= 12 and type(caught.value) is hrlzfs.ArchiveError
        misbehaving(server, None, itertools.repeat(0))
        assert archive["59.fa"].open().read() == FILES["59.fa"]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((404,), "404 Not Found"),
        ((416,), "it is empty"),
        ((200,), "not an hrlzfs archive"),
        ((206, {"Content-Range": "bytes 5-9/10"}), "another range"),
        ((302, {"Location": "/a.hrlz"}), "redirects never end"),
        ((302, {"Location": "gopher://127.0.0.1/"}), "not a valid URL"),
    ],
)
def test_other_answers_fail_at_once(server, answer, cause):
    server.answer = lambda request: request.send_head(*answer)
    with pytest.raises(hrlzfs.ArchiveError, match=f"{server.url}: .*{cause}"):
        hrlzfs.open(server.url)
    assert len(server.asked) == 1 or "never" in cause


@pytest.mark.parametrize("has_tags", [True, False])
def test_a_replaced_archive_is_never_mixed_in(make_archive, has_tags):
    old, new = unrelated(9, 100_000), unrelated(9, 100_000, seed=2)
    path, other = make_archive(old), make_archive(new)
    assert path.stat().st_size == other.stat().st_size
    with serving(path) as server:
        server.has_tags = has_tags
        archive = hrlzfs.open(server.url)
        assert archive["u0.fa"].open().read() == old["u0.fa"]
        os.replace(other, path)
        with pytest.raises(hrlzfs.ArchiveError, match="changed on the server"):
            archive["u4.fa"].fetch("r", 50_000, 50_100)
        assert archive["u0.fa"].open().read() == old["u0.fa"]


@pytest.mark.parametrize("offset", [100, 1_000_000])
def test_damage_on_the_server_is_healed(server, offset):
    with open(server.file, "r+b") as file:
        os.pwrite(file.fileno(), bytes(4096), offset)
    with pytest.warns(RuntimeWarning, match="on a local copy"), hrlzfs.open(server.url) as archive:
        assert {name: genome.open().read() for name, genome in archive.items()} == FILES


@pytest.mark.parametrize("is_writable", [False, True])
def test_a_slow_request_stalls_nothing_else_on_the_mount(server, mount, tmp_path, is_writable):
    folder = mount(server.url, *["--overlay", tmp_path / "changes"] * is_writable)
    assert (folder / "30.fa").read_bytes() == FILES["30.fa"]
    waiting, released = threading.Semaphore(0), threading.Event()

    def stall(request):
        waiting.release()
        released.wait(TIMEOUT)
        request.send_range()

    server.answer, names = stall, ["u3.fa", "u11.fa", "u19.fa", "u27.fa"]
    with ThreadPoolExecutor(len(names)) as pool, contextlib.ExitStack() as ending:
        ending.callback(released.set)
        slow = [pool.submit((folder / name).read_bytes) for name in names]
        assert all(waiting.acquire(timeout=TIMEOUT) for _ in names)
        assert (folder / "29.fa").read_bytes() == FILES["29.fa"] and len(os.listdir(folder)) == 100
        assert not any(one.done() for one in slow)
    assert [one.result() for one in slow] == [FILES[name] for name in names]


@pytest.mark.parametrize(
    ("url", "public"),
    [
        ("https://lab:pw@host:8443/a.hrlz?sig=pw#pw", "https://host:8443/a.hrlz"),
        ("HTTP://pw@host/a@b.hrlz?mail=a@pw", "HTTP://host/a@b.hrlz"),
        ("https://lab:p/w?p@w@host/a.hrlz", "https://host/a.hrlz"),
        ("http://[::1]:80/a@b.hrlz", "http://[::1]:80/a@b.hrlz"),
        ("s3://key:p/w@bucket/a.hrlz", "s3://bucket/a.hrlz"),
    ],
)
def test_urls_are_named_without_their_secrets(url, public):
    assert display_name(url) == public and shown(f"see {url} now") == f"see {public} now"
