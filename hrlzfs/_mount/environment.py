"""Keeps the meaning of relative paths in the environment when the daemon leaves its folder."""

import os
import sys

# What hrlzfs, Python, OpenSSL, requests and botocore may look up after the mount has started.
_PATHS = (
    *("HOME", "TMPDIR", "TEMP", "TMP", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME"),
    *("NUMBA_CACHE_DIR", "NETRC", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"),
    *("SSL_CERT_FILE", "SSLKEYLOGFILE", "OPENSSL_CONF", "OPENSSL_MODULES"),
    *("AWS_CA_BUNDLE", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_CREDENTIAL_FILE"),
    *("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    *("AWS_LOGIN_CACHE_DIRECTORY", "BOTO_CONFIG"),
)
_LISTS_OF_PATHS = ("PATH", "PYTHONPATH", "LD_LIBRARY_PATH", "SSL_CERT_DIR", "AWS_DATA_PATH")


def make_paths_absolute() -> None:
    """Rewrite `os.environ` and `sys.path`. Call it before any library has read them."""
    try:
        folder = os.getcwd()
    except FileNotFoundError:
        return  # Relative paths mean nothing already.

    def absolute(path: str) -> str:
        # The libraries expand `~` and `$HOME` themselves.
        return path if path.startswith(("~", "$")) else os.path.join(folder, path)

    for name in filter(os.environ.get, _PATHS):
        os.environ[name] = absolute(os.environ[name])
    for name in filter(os.environ.get, _LISTS_OF_PATHS):
        os.environ[name] = os.pathsep.join(map(absolute, os.environ[name].split(os.pathsep)))
    sys.path[:] = map(absolute, sys.path)
