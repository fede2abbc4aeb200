"""The mount's log, where the cause of a failed request goes. A program sees only an errno."""

import contextlib
import functools
import logging
import os
import sys
from pathlib import Path

from hrlzfs._errors import HrlzfsError
from hrlzfs._mount.mountpoint import MountError
from hrlzfs._printable import printable
from hrlzfs._progress import warning_listeners

log = logging.getLogger("hrlzfs.mount")

_REMEMBERED_MESSAGES = 1024


def open_log_file() -> tuple[Path, int]:
    """The path and descriptor of the file that all of this user's background mounts append to.

    It isn't beside the archive, since that folder may be read-only. Raises MountError.
    """
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    preferred = Path(state, "hrlzfs", "mount.log")
    for path in preferred, Path("/tmp", f"hrlzfs-mount-{os.geteuid()}.log"):
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW | os.O_NONBLOCK
            descriptor = os.open(path, flags, 0o600)
            if os.fstat(descriptor).st_uid == os.geteuid():
                return path, descriptor
            os.close(descriptor)
    raise MountError(f"{preferred}: can't write the log; set XDG_STATE_HOME or use --foreground")


def start_logging(folder: str) -> None:
    """Send the log and all warnings to standard error, with the time and the mount point."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(folder)r: %(message)s", defaults={"folder": folder})
    )
    # These may quote a URL with its credentials.
    handler.addFilter(lambda record: not record.name.startswith(("urllib3", "botocore")))
    logging.getLogger().addHandler(handler)
    warning_listeners[:] = [log.warning]


def log_failure(
    action: str, path: bytes | None, error: Exception, offset: int | None = None
) -> None:
    """Log a line such as "can't read g.fa at byte 4096: ...", unless it was logged lately."""
    name = "a file whose name is lost" if path is None else os.fsdecode(path) or "the top folder"
    place = "" if offset is None else f" at byte {offset}"
    if isinstance(error, OSError) and error.strerror:
        cause = error.strerror
    else:
        cause = str(error) if isinstance(error, HrlzfsError) else repr(error)
    _log_once(f"can't {action} {name}{place}: {cause}")


@functools.lru_cache(_REMEMBERED_MESSAGES)
def _log_once(message: str) -> None:
    # The kernel and most programs retry a failed read.
    log.error("%s", printable(message))
