"""Standard output, set up so that a failed write raises one error that names it."""

import contextlib
import io
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from hrlzfs._printable import printable


class _Descriptor(io.FileIO):
    abandoned = False

    def write(self, data: Any) -> int:
        if self.abandoned:
            return len(data)
        with self._failing_once():
            return os.write(self.fileno(), data)

    def check(self) -> None:
        """Raise what closing would. NFS may report a full disk only then, and exiting hides it."""
        if not self.abandoned:
            with self._failing_once():
                os.close(os.dup(self.fileno()))

    @contextlib.contextmanager
    def _failing_once(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.abandoned = True
            raise OSError(error.errno, error.strerror, "standard output") from None


@contextlib.contextmanager
def standard_output() -> Iterator[None]:
    if sys.stdout is None:
        # Started with descriptor 1 closed. The archive must not be opened in its place.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 1)
    descriptor = _Descriptor(1, "w", closefd=False)
    sys.stdout = io.TextIOWrapper(
        io.BufferedWriter(descriptor, 1 << 16),
        encoding=sys.getfilesystemencoding(),
        errors="surrogateescape",
        line_buffering=descriptor.isatty(),
    )
    try:
        yield
    except KeyboardInterrupt:
        # Flushing could wait for ever on a reader that has stalled.
        descriptor.abandoned = True
        raise
    finally:
        sys.stdout.flush()
        descriptor.check()


def keeps_raw_bytes() -> bool:
    """Whether names that aren't valid text are printed unescaped, as they are into a pipe."""
    return not sys.stdout.isatty()


def print_rows(rows: Iterable[Iterable[str | bytes]]) -> None:
    """Print a line for each row, with tabs between the fields and none inside them."""
    raw = keeps_raw_bytes()
    lines = ("\t".join([printable(field, raw) for field in row]) + "\n" for row in rows)
    sys.stdout.buffer.writelines(map(os.fsencode, lines))
