"""Telling URLs from paths, and naming them without their secrets."""

import os
import re

_SCHEME = re.compile(r"(https?|s3)://", re.IGNORECASE)
_ANY_URL = re.compile(r"\b((?:https?|s3):/+|\w+://)(\S+)", re.IGNORECASE)


def is_url(location: str) -> bool:
    """Whether a location is an http, https or s3 URL. An existing file of such a name isn't."""
    return bool(_SCHEME.match(location)) and not os.path.lexists(location)


def shown(text: str) -> str:
    """Remove the user, password and query from each URL in a text, as they may be credentials."""
    return _ANY_URL.sub(lambda url: url[1] + _public_part(url[2]), text)


def identity(location: str) -> str:
    """A text that is the same for any way to name one archive, and is safe to show."""
    return display_name(location) if is_url(location) else os.path.realpath(location)


def display_name(location: str) -> str:
    """What messages call an archive: its path, or its URL without credentials."""
    if (scheme := _SCHEME.match(location)) and is_url(location):
        return scheme[0] + _public_part(location[scheme.end() :])
    return location


def _public_part(rest: str) -> str:
    # A password that was pasted as it is may hold a slash or a question mark.
    if re.match(r"[^/?#]*@|[^/?#\[]*:(?!\d*([/?#]|$))", rest):
        host_and_more = re.search(r"@([^@/?#]*([/?#].*)?)$", rest, re.DOTALL)
        rest = host_and_more[1] if host_and_more else rest
    return re.split(r"[?#]", rest)[0]
