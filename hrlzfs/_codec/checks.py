"""How the decoders of stored bytes refuse what the format forbids."""


class MalformedError(Exception):
    """Stored bytes passed their checksum, but break a rule of the format."""


def require(condition: object, reason: str) -> None:
    """Raise MalformedError with `reason` as its message, unless `condition` is true."""
    if not condition:
        raise MalformedError(reason)
