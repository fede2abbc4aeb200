"""Telling URLs from paths, and naming them without their secrets."""

import os
import re

_SCHEME = re.compile(r"(https?|s3)://", re.IGNORECASE)
_ANY_URL = re.compile(r"\b((?:https?|s3):/+|\w+://)(\S+)", re.IGNORECASE)


def is_url(location: str) -> bool:
    """A file that exists under such a name stays a file."""
    return bool(_SCHEME.match(location)) and not os.path.lexists(location)


def shown(text: str) -> str:
    """With each URL in it less its user, password and query, any of which may be a credential."""
    return _ANY_URL.sub(lambda url: url[1] + _public_part(url[2]), text)


def identity(location: str) -> str:
    """The same for any way to name one archive, and safe to show."""
    return name_of(location) if is_url(location) else os.path.realpath(location)


def name_of(location: str) -> str:
    """What messages call an archive."""
    if (scheme := _SCHEME.match(location)) and is_url(location):
        return scheme[0] + _public_part(location[scheme.end() :])
    return location


def _public_part(rest: str) -> str:
    # A password that was pasted as it is may hold a slash or a question mark.
    if re.match(r"[^/?#]*@|[^/?#\[]*:(?!\d*([/?#]|$))", rest):
        host_and_more = re.search(r"@([^@/?#]*([/?#].*)?)$", rest, re.DOTALL)
        rest = host_and_more[1] if host_and_more else rest
    return re.split(r"[?#]", rest)[0]
