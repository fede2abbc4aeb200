"""The errors users see. Each message is one line that names the file and the cause."""


class HrlzfsError(Exception):
    """Base class of every error that hrlzfs raises on purpose."""


class InputError(HrlzfsError):
    """An input or an option can't be used."""


class ArchiveError(HrlzfsError):
    """An archive can't be opened or written."""


class DamagedArchiveError(ArchiveError):
    """Stored data failed a check. Files that don't depend on it still read."""


class UnknownNameError(HrlzfsError, KeyError):
    """No file or record has the name asked for."""

    def __str__(self) -> str:
        # KeyError would wrap the message in quotes.
        return Exception.__str__(self)
