"""Real servers on loopback, and an environment in which no client looks anywhere else."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from hrlzfs._io import web_file as web
from tools.bench.processes import started, wait_until

PASSWORD = "open-sesame"
_NGINX = """
daemon off; master_process off; pid {0}/pid; error_log {0}/errors; events {{}}
http {{
    {1}
    log_format short '$status $body_bytes_sent $http_range'; access_log {0}/log short;
    server {{
        listen 127.0.0.1:{2}; listen 127.0.0.1:{3} ssl; root {0}/files;
        ssl_certificate {0}/certificate; ssl_certificate_key {0}/key;
        location /whole/ {{ alias {0}/files/; max_ranges 0; }}
        location /single/ {{ alias {0}/files/; max_ranges 1; }}
        location /private/ {{ alias {0}/files/; auth_basic lab; auth_basic_user_file {0}/users; }}
        location ~ ^/moved/(.*) {{ return 302 /$1; }}
    }}
}}
"""


class Nginx(NamedTuple):
    folder: Path
    url: str
    secure_url: str

    def publish(self, archive, name):
        shutil.copy(archive, self.folder / "files" / name)
        return f"{self.url}/{name}"

    def requests(self):
        """Since the last call: each one's status, bytes and range."""
        # nginx logs a request after its answer, but before it turns to the next.
        with socket.create_connection(("127.0.0.1", int(self.url.rpartition(":")[2]))) as probe:
            probe.sendall(b"GET /none HTTP/1.0\r\n\r\n")
            probe.makefile("rb").read()
        rows = [line.split() for line in (self.folder / "log").read_text().splitlines()]
        (self.folder / "log").write_text("")
        return [(int(status), int(size), span) for status, size, span in rows if span != "-"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


@contextlib.contextmanager
def listening(command, port):
    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with started(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        assert wait_until(answers, process, 0.02), command
        yield


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.upper().startswith("AWS_") or name.upper().endswith(("_PROXY", "_CA_BUNDLE")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG", "NETRC":
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setattr(web, "_FIRST_PAUSE_SECONDS", 0.001)


@pytest.fixture(scope="session")
def nginx(tmp_path_factory):
    folder, port, secure_port = tmp_path_factory.mktemp("nginx"), free_port(), free_port()
    (folder / "files").mkdir()
    (folder / "users").write_text(f"lab:{{PLAIN}}{PASSWORD}\n")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = "-addext subjectAltName=IP:127.0.0.1 -keyout key -out certificate"
    subprocess.run(
        f"openssl {request} {names}".split(), cwd=folder, check=True, capture_output=True
    )
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    scratch = " ".join(f"{kind}_temp_path {folder};" for kind in kinds)
    (folder / "conf").write_text(_NGINX.format(folder, scratch, port, secure_port))
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    with listening([program, "-e", folder / "errors", "-c", folder / "conf"], port):
        yield Nginx(folder, f"http://127.0.0.1:{port}", f"https://127.0.0.1:{secure_port}")


@pytest.fixture(scope="session")
def s3_endpoint():
    port = free_port()
    with listening([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port):
        yield f"http://127.0.0.1:{port}"
