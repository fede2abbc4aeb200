"""Archives on nginx and on an S3-compatible server."""

import os
import pickle
import random
import subprocess
import sys
from pathlib import Path

import botocore.session
import pytest

import hrlzfs
from hrlzfs._io.opening import open_byte_source
from tests.remote.conftest import PASSWORD
from tests.support.genomes import read_files, related_genomes, write_files

FILES = related_genomes(count=5, length=200_000)
GENE = b"".join(FILES["g2.fa"].splitlines()[5:12])


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


@pytest.fixture(scope="module")
def url(nginx, archive):
    return nginx.publish(archive, "a.hrlz")


def contents(url):
    with hrlzfs.open(url) as archive:
        return {name: genome.open().read() for name, genome in archive.items()}


def test_every_reading_command_takes_a_url(cli, archive, url, tmp_path):
    record = FILES["g1.fa"].split()[0][1:].decode()
    for command, *rest in (
        *(["ls", "-l"], ["cat"], ["info"], ["tree"], ["reference"]),
        *(["get", "g1.fa", f"{record}:5-900"], ["find", "-"]),
    ):
        here, there = (cli(command, one, *rest, input=b">q\n" + GENE) for one in (archive, url))
        assert there.stdout == here.stdout != b"", command
    cli("extract", url, "-o", tmp_path, "--threads", 2)
    assert read_files(tmp_path) == FILES
    assert b"can be deleted" in cli("verify", url, "--against", tmp_path).stderr


def test_an_archive_at_a_url_is_an_input_and_is_never_written(url, tmp_path):
    hrlzfs.build(tmp_path / "part.hrlz", url, include="g[12].fa")
    assert contents(tmp_path / "part.hrlz") == {name: FILES[name] for name in ("g1.fa", "g2.fa")}
    for edit, *arguments in [hrlzfs.rm, "g1.fa"], [hrlzfs.repair], [hrlzfs.build, tmp_path]:
        with pytest.raises(hrlzfs.ArchiveError, match="a URL can only be read"):
            edit(url, *arguments)


@pytest.mark.parametrize("title", ["format1-large", "format2-folder"])
def test_golden_archives_read_alike(nginx, title):
    path = Path(__file__).parents[1] / "golden" / f"{title}.hrlz"
    assert contents(nginx.publish(path, path.name)) == contents(path)


def test_changes_over_a_url_go_into_a_downloaded_copy(mounted, archive, url, tmp_path):
    with mounted(url, "--overlay", tmp_path / "changes") as folder:
        assert read_files(folder) == FILES
        with open(folder / "g1.fa", "ab") as file:
            file.write(b">more\nACGT\n")
    (tmp_path / "copy.hrlz").write_bytes(archive.read_bytes())
    hrlzfs.commit(tmp_path / "copy.hrlz", tmp_path / "changes")
    assert contents(tmp_path / "copy.hrlz")["g1.fa"] == FILES["g1.fa"] + b">more\nACGT\n"


def test_a_redirect_is_followed_once(nginx, url):
    nginx.requests()
    assert contents(f"{nginx.url}/moved/a.hrlz") == FILES
    first, *others = (status for status, _, _ in nginx.requests())
    assert first == 302 and set(others) == {206} and len(others) > 1


def test_a_server_that_ignores_ranges_gets_one_download(nginx, url, cli, tmp_path):
    nginx.requests()
    result = cli("extract", f"{nginx.url}/whole/a.hrlz", "-o", tmp_path, "--threads", 2)
    assert read_files(tmp_path) == FILES and result.stderr.count(b"ignores ranges") == 1
    assert [status for status, _, _ in nginx.requests()] == [200]


@pytest.mark.parametrize(("place", "most"), [("", 1), ("single/", 22)])
def test_many_ranges_go_in_one_request_where_that_works(nginx, tmp_path, place, most):
    content = random.Random(1).randbytes(1_000_000)
    write_files(nginx.folder / "files", {"noise": content})
    spans = [(start, start + 5000) for start in range(999_000, 50_000, -50_000)]
    source = open_byte_source(f"{nginx.url}/{place}noise")
    nginx.requests()
    source.prefetch(spans, exactly=True)
    assert all(source.read(start, 5000) == content[start:stop] for start, stop in spans)
    assert len(nginx.requests()) <= most


def test_https_needs_a_trusted_certificate(nginx, url, monkeypatch):
    with pytest.raises(hrlzfs.ArchiveError, match="certificate isn't trusted"):
        hrlzfs.open(f"{nginx.secure_url}/a.hrlz")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(nginx.folder / "certificate"))
    assert contents(f"{nginx.secure_url}/a.hrlz") == FILES


def test_a_login_comes_from_netrc_or_the_url(nginx, url):
    private = f"{nginx.url}/private/a.hrlz"
    with pytest.raises(hrlzfs.ArchiveError, match="401 Unauthorized; check the credentials"):
        hrlzfs.open(private)
    with hrlzfs.open(private.replace("//", f"//lab:{PASSWORD}@")) as archive:
        assert repr(archive) == f"<hrlzfs.Archive {private!r}>"
        assert pickle.loads(pickle.dumps(archive["g3.fa"])).open().read() == FILES["g3.fa"]
    Path(os.environ["NETRC"]).write_text(f"machine 127.0.0.1 login lab password {PASSWORD}\n")
    assert contents(private) == FILES


def test_no_credential_is_shown(nginx, archive, cli, mounted, state_home):
    public = nginx.publish(archive, "b.hrlz").replace("/b.", "/private/b.")
    secret = public.replace("//", f"//lab:{PASSWORD}@") + f"?token={PASSWORD}"
    with mounted(secret) as folder:
        table = Path("/proc/self/mounts").read_text()
        assert f"{public} {folder} " in table
        (nginx.folder / "files/b.hrlz").unlink()
        with pytest.raises(OSError, match="Input/output error"):
            read_files(folder)
    log = (state_home / "hrlzfs/mount.log").read_text()
    assert f"{public}: the server answers 404" in log
    said = [
        cli(*words, check=False).stderr.decode() for words in (["ls", secret], ["info", 1, secret])
    ]
    assert all(public in line for line in said) and PASSWORD not in "".join([table, log, *said])


def test_without_the_extra_a_line_says_how_to_get_it(url):
    code = "import sys; sys.modules['requests'] = None; from hrlzfs._cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", code, "ls", url], capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.endswith("`pip install 'hrlzfs[remote]'`\n")


def test_s3(s3_endpoint, archive, monkeypatch, mounted):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    client = botocore.session.get_session().create_client(
        "s3", "us-east-1", aws_access_key_id="dummy", aws_secret_access_key="dummy"
    )
    client.create_bucket(Bucket="lab")
    for key, rights in ("open.hrlz", "public-read"), ("a b/own.hrlz", "private"):
        client.put_object(Bucket="lab", Key=key, Body=archive.read_bytes(), ACL=rights)
    assert contents("s3://lab/open.hrlz") == FILES
    with pytest.raises(hrlzfs.ArchiveError, match=r"403.*check the credentials"):
        hrlzfs.open("s3://lab/a b/own.hrlz")
    keys = f"[lab]\naws_access_key_id = dummy\naws_secret_access_key = {PASSWORD}\n"
    Path(os.environ["AWS_SHARED_CREDENTIALS_FILE"]).write_text(keys)
    monkeypatch.setenv("AWS_PROFILE", "lab")
    with mounted("s3://lab/a b/own.hrlz") as folder:
        assert read_files(folder) == FILES
    for wrong, cause in ("s3://lab/none", "404 NoSuchKey"), (f"s3://a:{PASSWORD}@lab/a", "BUCKET"):
        with pytest.raises(hrlzfs.ArchiveError, match=cause) as caught:
            hrlzfs.open(wrong)
        assert PASSWORD not in str(caught.value)
    with hrlzfs.open("s3://lab/open.hrlz") as opened:
        client.put_object(Bucket="lab", Key="open.hrlz", Body=archive.read_bytes()[::-1])
        with pytest.raises(hrlzfs.ArchiveError, match="changed on the server"):
            opened["g1.fa"].open().read()
