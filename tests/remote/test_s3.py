"""Regions, keys and payment, with a stand-in for S3 on loopback. Nothing is sent to Amazon."""

import os
import re
import urllib.parse
from pathlib import Path

import botocore.session
import pytest

import hrlzfs
from hrlzfs._io.s3_address import S3Address
from tests.remote.test_answers import FILES, reply
from tests.support.archives import stored
from tests.support.genomes import read_files
from tools.bench.web_server import Request, serving

URL = "s3://lab/a.hrlz"


@pytest.fixture(scope="module")
def archive(make_archive):
    return make_archive(FILES)


def write_keys(key, path=None):
    text = f"[default]\naws_access_key_id = {key}\naws_secret_access_key = dummy\n"
    Path(path or os.environ["AWS_SHARED_CREDENTIALS_FILE"]).write_text(text)


@pytest.fixture
def server(archive, monkeypatch):
    with serving(archive) as running:
        monkeypatch.setenv("AWS_ENDPOINT_URL", running.url.rpartition("/")[0])
        write_keys("first")
        yield running


def key_and_region(request):
    return re.search(r"Credential=(\w+)/\d+/([\w-]+)/", urllib.parse.unquote(request.path)).groups()


def refuse(request, status, code, more="", headers=None):
    reply(request, status, headers or {}, f"<Error><Code>{code}</Code>{more}</Error>".encode())


class NotSentError(Exception):
    pass


@pytest.mark.parametrize("region", [None, "us-east-1", "af-south-1", "cn-north-1"])
def test_the_host_is_the_one_that_botocores_client_would_use(monkeypatch, region):
    def stop(request, **_):
        raise NotSentError(request.url)

    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_REGION", region or "")
    write_keys("first")
    client = botocore.session.get_session().create_client("s3", region)
    client.meta.events.register("request-created", stop)
    for bucket in "lab", "our.lab":
        with pytest.raises(NotSentError) as caught:
            client.get_object(Bucket=bucket, Key="a b")
        ours = S3Address(f"s3://{bucket}/a b").signed_url()
        assert ours.partition("?")[0] == str(caught.value) and (region or "") in ours


WRONG_REGION = {
    "header": (301, "PermanentRedirect", "", {"x-amz-bucket-region": "af-south-1"}),
    "body": (400, "AuthorizationQueryParametersError", "<Region>af-south-1</Region>"),
    "redirect": (307, "TemporaryRedirect", "", {"Location": "/elsewhere"}),
    "unnamed": (400, "IllegalLocationConstraintException"),
}


@pytest.mark.parametrize("kind", WRONG_REGION)
def test_the_buckets_region_is_learnt_once(server, monkeypatch, kind):
    refused = []

    def answer(request):
        if key_and_region(request)[1] == "af-south-1":
            return request.send_range()
        refused.append(request.path)
        refuse(request, *WRONG_REGION[kind])

    def head(request):
        request.send_head(403, {"x-amz-bucket-region": "af-south-1"})

    if kind in ("redirect", "unnamed"):
        monkeypatch.setattr(Request, "do_HEAD", head, raising=False)
    server.answer = answer
    assert stored(URL) == FILES and len(refused) == 1


def test_expired_keys_get_one_line(server, refused, monkeypatch):
    server.answer = lambda request: refuse(request, 400, "ExpiredToken")
    with pytest.raises(hrlzfs.ArchiveError, match="keys have expired; renew them"):
        hrlzfs.open(URL)
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        monkeypatch.setenv(name, "dummy")
    monkeypatch.setenv("AWS_CREDENTIAL_EXPIRATION", "2001-01-01T00:00:00Z")
    assert refused("ls", URL).endswith("keys have expired; renew them")


@pytest.mark.parametrize("source", ["file", "program"])
def test_a_mount_reads_renewed_keys_by_their_relative_path(
    server, mounted, monkeypatch, tmp_path, state_home, source
):
    def renew(key):
        if source == "file":
            return write_keys(key, "keys")
        text = f'{{"Version": 1, "AccessKeyId": "{key}", "SecretAccessKey": "dummy"}}'
        Path("keys.json").write_text(text)
        Path("config").write_text("[default]\ncredential_process = cat keys.json\n")

    def answer(request):
        is_valid = key_and_region(request)[0] == valid
        request.send_range() if is_valid else refuse(request, 400, "ExpiredToken")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", "keys")
    monkeypatch.setenv("AWS_CONFIG_FILE", "config")
    server.answer = answer
    renew(valid := "first")
    with mounted(URL) as folder:
        valid = "second"
        with pytest.raises(OSError, match="Input/output error"):
            (folder / "u3.fa").read_bytes()
        renew(valid)
        assert read_files(folder) == FILES
    log = (state_home / "hrlzfs/mount.log").read_text().splitlines()
    assert any(str(folder) in line and "keys have expired" in line for line in log)


def test_paying_is_by_choice(server, monkeypatch):
    def answer(request):
        is_paid = request.headers["x-amz-request-payer"] == "requester"
        is_signed = "x-amz-request-payer" in request.path
        request.send_range() if is_paid and is_signed else refuse(request, 403, "AccessDenied")

    server.answer = answer
    with pytest.raises(hrlzfs.ArchiveError, match="AWS_REQUEST_PAYER=requester"):
        hrlzfs.open(URL)
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    assert stored(URL) == FILES
