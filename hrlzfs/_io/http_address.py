"""Where requests for a URL go, and the connections that carry them."""

import functools
import http.client
import os
import threading
from typing import Any, NamedTuple

import requests

from hrlzfs._urls import display_name
from hrlzfs._version import __version__

MOST_CONNECTIONS = 32
_ERROR_BODY_BYTES = 1 << 16


class Connections:
    """One process's sockets and locks. A forked child must not use its parent's."""

    def __init__(self, timeout_seconds: float) -> None:
        self.process, self.timeout_seconds = os.getpid(), timeout_seconds
        self.redirect_lock = threading.Lock()
        self.download_lock = threading.Lock()
        self.comparison_lock = threading.Lock()
        self.session = requests.Session()
        self.session.headers.update(
            {"Accept-Encoding": "identity", "User-Agent": f"hrlzfs/{__version__}"}
        )
        for scheme in "http://", "https://":
            self.session.mount(scheme, _Adapter(pool_maxsize=MOST_CONNECTIONS))

    def send(
        self, url: str, headers: dict[str, Any], method: str = "GET", **options: Any
    ) -> requests.Response:
        """Returns once the headers have come. `options` are those of `requests.request`."""
        return self.session.request(
            method, url, headers=headers, stream=True, timeout=self.timeout_seconds, **options
        )


class _Target(NamedTuple):
    """Where a redirect led."""

    url: str
    # None if requests dropped the login, as it does on the way to another host.
    authorization: Any


class Address:
    """An http:// or https:// URL. Any thread may call.

    Hosts limit the requests to a redirector, so a redirect's target is used for as long as it
    works, and then one thread asks for the next.
    """

    def __init__(self, url: str) -> None:
        self.name, self._url = display_name(url), url
        self._target: _Target | None = None
        self._failed_target: _Target | None = None

    def get(self, connections: Connections, headers: dict[str, str]) -> requests.Response:
        """Send a GET request. Raises what requests does."""
        target = self._target
        if target is None:
            return self._follow(connections, self._url, headers)
        while True:
            if target is not self._failed_target:
                login = {"Authorization": target.authorization}
                response = self._follow(connections, target.url, headers | login)
                if _is_from_the_file(response):
                    return response
                response.close()
            with connections.redirect_lock:
                if self._target is target or self._target is None:
                    self._failed_target = target
                    response = self._follow(connections, self._url, headers)
                    if response.ok and not response.history:
                        self._target = None
                    return response
                target = self._target

    def doubt_target(self) -> None:
        """Let the next request ask the redirector again."""
        self._failed_target = self._target

    def advice(self, status: int, body: bytes) -> str:
        """What to do about a refusal with this status and body, or an empty string."""
        if status in (400, 401, 403) and b"expired" in body.lower():
            return "the link or its credentials have expired"
        return "check the credentials" if status in (401, 403) else ""

    def _follow(
        self, connections: Connections, url: str, headers: dict[str, Any]
    ) -> requests.Response:
        response = connections.send(url, headers)
        if response.history and _is_from_the_file(response):
            self._target = _Target(response.url, response.request.headers.get("Authorization"))
        return response


def error_body(response: requests.Response) -> bytes:
    """The start of a refusal's body. It can be asked for more than once."""
    own = vars(response)
    if "error_body" not in own:
        own["error_body"] = response.raw.read(_ERROR_BODY_BYTES, decode_content=True)
    return bytes(own["error_body"])


def is_labelled_html(response: requests.Response) -> bool:
    return "html" in response.headers.get("Content-Type", "").lower()


def is_temporary(response: requests.Response) -> bool:
    """Whether a refusal is worth another attempt."""
    status = response.status_code
    return status in (408, 425, 429) or status >= 500 or "Retry-After" in response.headers


def _is_from_the_file(response: requests.Response) -> bool:
    """False if the URL no longer leads to the file, as when a signed link has expired."""
    if response.status_code == http.HTTPStatus.OK:
        return not is_labelled_html(response)
    is_bad_range = response.status_code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
    return response.ok or is_bad_range or is_temporary(response)


class _FinalResponse(http.client.HTTPResponse):
    """http.client skips "100 Continue", but would take "103 Early Hints" for the answer."""

    def _read_status(self) -> tuple[str, int, str]:
        version, status, reason = super()._read_status()  # type: ignore[misc]
        return version, http.HTTPStatus.CONTINUE if 102 <= status < 200 else status, reason


class _Adapter(requests.adapters.HTTPAdapter):
    def cert_verify(self, conn: Any, url: str, verify: Any, cert: Any) -> None:
        """requests calls this with the pool of connections before each request."""
        super().cert_verify(conn, url, verify, cert)
        conn.ConnectionCls = _skipping_interim_responses(type(conn).ConnectionCls)


@functools.cache
def _skipping_interim_responses(connection_class: type) -> type:
    return type(connection_class.__name__, (connection_class,), {"response_class": _FinalResponse})
