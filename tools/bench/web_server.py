"""A web server on loopback for one file. It counts what it sends, and can be slow or misbehave."""

import contextlib
import http.server
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_PIECE_BYTES = 1 << 20


class Request(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: "Server"

    def setup(self) -> None:
        time.sleep(self.server.latency)  # The handshake.
        super().setup()

    def do_GET(self) -> None:
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        size = self.server.file.stat().st_size
        self.span = range(int(span[1]), min(int(span[2]) + 1, size)) if span else range(size)
        self.server.asked.append(self.span)
        time.sleep(self.server.latency)
        self.server.answer(self)

    def send_range(self, most: int | None = None) -> None:
        """With `most`, the connection is dropped after so many bytes."""
        with self.server.file.open("rb") as file:
            status, span = os.fstat(file.fileno()), self.span
            headers = {"Content-Range": f"bytes {span.start}-{span.stop - 1}/{status.st_size}"}
            if self.server.has_tags:
                headers["ETag"] = f'"{status.st_ino}-{status.st_mtime_ns}"'
            self.send_head(206, headers, len(span))
            self.close_connection, sent = most is not None, span[:most]
            for start in sent[::_PIECE_BYTES]:
                self.wfile.write(
                    os.pread(file.fileno(), min(_PIECE_BYTES, sent.stop - start), start)
                )

    def send_head(self, status: int, headers: dict[str, str] | None = None, size: int = 0) -> None:
        self.send_response(status)
        for name, value in {**(headers or {}), "Content-Length": str(size)}.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        """`Server.asked` is the log."""


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, file: Path, latency: float) -> None:
        super().__init__(("127.0.0.1", 0), Request)
        self.file, self.latency, self.has_tags = file, latency, True
        self.url = f"http://127.0.0.1:{self.server_port}/{file.name}"
        self.answer: Callable[[Request], None] = Request.send_range
        self.asked: list[range] = []

    def handle_error(self, *_: Any) -> None:
        """Clients hang up."""


@contextlib.contextmanager
def serving(file: Path, latency: float = 0) -> Iterator[Server]:
    with Server(file, latency) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
