"""Locking a private folder against other writers: processes, threads and machines.

A lock lasts until it is closed, in the process that took it and in every child forked since, or
until all of those have ended. It is `flock` on a file in the folder. Where the filesystem has no
`flock`, as Lustre and NFS may be mounted, it seldom has `fcntl` locks either. The lock is then a
lease: an empty file that counts for as long as its holder shows signs of life.

- For its own machine, the holder keeps a socket bound to an abstract address named after the file.
  The kernel frees that when the holder ends, so a killed writer's lease is void at once.
- For other machines, a thread renews the file's time. A lease expires when that stops.
"""

import contextlib
import errno
import fcntl
import os
import threading
import time

from hrlzfs._platform import address_namespace, hold_address, is_address_held
from hrlzfs._progress import warn

LOCK = "lock"
# The machine and a random number follow.
_LEASE_PREFIX = f"{LOCK}-"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_RENEWAL_SECONDS, _EXPIRY_SECONDS = 2.0, 60.0
_LONGEST_PAUSE_SECONDS = 0.05
# Of this process, whose forked children must go on renewing them.
_held_leases: set["_Lease"] = set()


class FolderLock:
    """A lock that is held. The holder may write to `descriptor`, the folder's open file LOCK."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.lease: _Lease | None = None

    def close(self) -> None:
        """Let go, unless a forked child or parent still holds it. Safe to repeat."""
        lease, descriptor = self.lease, self.descriptor
        self.lease, self.descriptor = None, -1
        with contextlib.suppress(OSError):
            if lease:
                lease.close()
        with contextlib.suppress(OSError):
            os.close(descriptor)


def lock_folder(folder: str) -> FolderLock | None:
    """Make the folder if need be and lock it, or return None if another has the lock.

    The holder may remove the file LOCK before it lets go, and the folder afterwards. A lease from
    another machine is watched until it is renewed or expires, which can take a minute.
    """
    while True:
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder, 0o700)
        # The last holder may remove the folder or the file at any of these steps.
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as undo:
            # Neither may be a link, since others may be able to put one there.
            folder_fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
                lock = FolderLock(os.open(LOCK, flags, 0o666, dir_fd=folder_fd))
                undo.callback(lock.close)
                if not _acquire(lock, folder, folder_fd):
                    return None
            finally:
                os.close(folder_fd)
            if os.path.samestat(os.fstat(lock.descriptor), os.stat(os.path.join(folder, LOCK))):
                undo.pop_all()
                return lock


def is_lock_file(name: str) -> bool:
    """Whether a name in a locked folder is the lock's, which clearing the folder must spare."""
    return name == LOCK or name.startswith(_LEASE_PREFIX)


def _acquire(lock: FolderLock, folder: str, folder_fd: int) -> bool:
    """Take `flock` or else a lease in the open folder `folder_fd`. False if another has either."""
    try:
        fcntl.flock(lock.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    else:
        # Another machine may have mounted the filesystem without flock.
        return not _has_live_lease(folder, folder_fd, lock.descriptor)
    while not _has_live_lease(folder, folder_fd, lock.descriptor):
        lock.lease = _Lease(folder_fd)
        # Of two that get here together, at least one sees the other's file, and steps back.
        if _lease_names(folder_fd) == [lock.lease.name]:
            return True
        lock.lease.close()
        lock.lease = None
        time.sleep(_LONGEST_PAUSE_SECONDS * os.urandom(1)[0] / 255)
    return False


class _Lease:
    """A new lease in an open folder. It excludes nobody until it is known to be the only one."""

    def __init__(self, folder_fd: int) -> None:
        self.name = f"{_LEASE_PREFIX}{_machine()}-{os.urandom(8).hex()}"
        with contextlib.ExitStack() as undo:
            self._socket = undo.enter_context(hold_address(self.name))
            self._folder_fd = os.dup(folder_fd)
            undo.callback(os.close, self._folder_fd)
            os.close(
                os.open(self.name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=folder_fd)
            )
            self.start_renewing()
            undo.pop_all()
        _held_leases.add(self)

    def start_renewing(self) -> None:
        self._closed = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()

    def close(self) -> None:
        _held_leases.discard(self)
        self._closed.set()
        self._renewer.join()
        self._socket.close()
        with contextlib.suppress(OSError):
            if not is_address_held(self.name):
                os.unlink(self.name, dir_fd=self._folder_fd)
        os.close(self._folder_fd)

    def _renew(self) -> None:
        while not self._closed.wait(_RENEWAL_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self.name, dir_fd=self._folder_fd)


def _renew_in_child() -> None:
    for lease in _held_leases:
        lease.start_renewing()


os.register_at_fork(after_in_child=_renew_in_child)


def _lease_names(folder_fd: int) -> list[str]:
    return [name for name in os.listdir(folder_fd) if name.startswith(_LEASE_PREFIX)]


def _has_live_lease(folder: str, folder_fd: int, lock_file: int) -> bool:
    """Whether any lease in the open folder `folder_fd` counts. Void ones are removed."""
    for name in _lease_names(folder_fd):
        is_local = name.startswith(f"{_LEASE_PREFIX}{_machine()}-")
        with contextlib.suppress(FileNotFoundError):
            if (
                is_address_held(name)
                if is_local
                else _is_renewed(name, folder, folder_fd, lock_file)
            ):
                return True
            os.unlink(name, dir_fd=folder_fd)
    return False


def _is_renewed(name: str, folder: str, folder_fd: int, lock_file: int) -> bool:
    """Wait until another machine's lease is renewed or has expired, and say which."""

    def renewal_time() -> float:
        # Opening makes NFS ask its server, where stat may answer from a cache.
        descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder_fd)
        try:
            return os.fstat(descriptor).st_mtime
        finally:
            os.close(descriptor)

    # Touching a file gives the time by the filesystem's clock, which may differ from ours.
    os.utime(lock_file)
    renewed, started = renewal_time(), time.monotonic()
    age = max(os.fstat(lock_file).st_mtime - renewed, 0)
    has_warned = False
    while (silence := age + time.monotonic() - started) < _EXPIRY_SECONDS:
        if silence > 2 * _RENEWAL_SECONDS and not has_warned:
            wait = f"waiting up to {_EXPIRY_SECONDS - silence:.0f} s for its lock to expire"
            warn(f"{folder}: a writer on another machine has gone silent; {wait}")
            has_warned = True
        time.sleep(_RENEWAL_SECONDS / 10)
        if renewal_time() != renewed:
            return True
    return False


def _machine() -> str:
    """The same for all processes that can see each other's leases end at once."""
    # Without such a name, every lease is judged as another machine's.
    return address_namespace() or os.urandom(16).hex()
