"""The life of a mount: mounting, leaving the terminal, serving and unmounting."""

import contextlib
import faulthandler
import os
import resource
import shlex
import stat
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from hrlzfs._archive.snapshots import open_snapshot
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._kernels.loader import load_kernels
from hrlzfs._lru import CacheBudget
from hrlzfs._mount import mountpoint
from hrlzfs._mount.access import ReadAccess, WriteAccess
from hrlzfs._mount.archive_view import ArchiveView
from hrlzfs._mount.environment import make_paths_absolute
from hrlzfs._mount.filesystem import Filesystem
from hrlzfs._mount.following import FollowingFilesystem
from hrlzfs._mount.log import log, open_log_file, start_logging
from hrlzfs._mount.mountpoint import WITHOUT_FUSE, MountError
from hrlzfs._platform import usable_cores
from hrlzfs._urls import is_url

try:
    from hrlzfs._mount import session
    from hrlzfs._mount.operations import Operations
except ImportError as missing:
    raise MountError(
        f"can't mount without pyfuse3 ({missing}): install fuse3, libfuse3-dev, pkg-config and "
        f"a C compiler, then run `pip install pyfuse3 trio`; {WITHOUT_FUSE}"
    ) from None

_STANDARD_INPUT, _STANDARD_OUTPUT, _STANDARD_ERROR = range(3)
_MOST_THREADS = 8


def mount(
    archive: str,
    folder: str,
    *,
    foreground: bool,
    cache_size: int | None,
    list_indexes: bool,
    original_names: bool = False,
    allow_other: bool,
    overlay: str | None = None,
    at: str | None = None,
    follow: bool = False,
    note: Callable[[str], None],
) -> None:
    """Do what `hrlzfs mount` does. `note` is given the lines for the user.

    This returns once the folder is readable or, in the foreground, once it has been unmounted.
    """
    if (os.path.isfile(folder) or is_url(folder)) and not (
        os.path.isfile(archive) or is_url(archive)
    ):
        command = shlex.join(["hrlzfs", "mount", folder, archive])
        raise MountError(f"{archive}: not an archive, which comes first; try `{command}`")
    make_paths_absolute()
    mountpoint.check_fuse()
    _occupy_standard_streams()

    def make_view(store: ArchiveStore) -> tuple[ArchiveView, ReadAccess]:
        mtime_ns = store.source.status.mtime_ns
        view = ArchiveView(
            store, mtime_ns, list_indexes=list_indexes, original_names=original_names
        )
        # A URL has no permissions to pass on, so there --allow-other admits everyone.
        is_guarded = allow_other and store.local_path is not None
        return view, ReadAccess.of_archive(store.path) if is_guarded else ReadAccess.private()

    with (
        open_snapshot(archive, at, CacheBudget(cache_size)) as store,
        contextlib.ExitStack() as kept,
        contextlib.ExitStack() as undo,
    ):
        if mountpoint.prepare(folder):
            undo.callback(_remove_if_unused, folder)
        # The daemon leaves the current folder.
        location = os.path.join(os.getcwd(), archive) if follow and store.local_path else archive
        file, archive = store.source.status, store.path
        view, access = make_view(store)
        load_kernels()
        if access.admits_only_the_mounter():
            note(f"{archive}: its permissions or its folders' keep other users out of the mount")
        log_file = None if foreground else open_log_file()
        flags = {"allow_other"} if allow_other else set()
        if overlay is None:
            flags.add("ro")
            filesystem = Filesystem(view, access, file.size)
            if follow:
                filesystem = FollowingFilesystem(location, store, view, access, make_view)
            operations = Operations(filesystem, None)
        else:
            from hrlzfs._changes.changes_folder import ChangesFolder
            from hrlzfs._mount.overlay import Overlay

            if _prepare_changes(overlay, folder, file.mode):
                undo.callback(_remove_if_unused, overlay)
            changes = kept.enter_context(ChangesFolder(overlay, store, os.path.realpath(folder)))
            undo.callback(changes.remove_if_empty)
            _prepare_for_writers()
            writable = Overlay(view, changes, access, WriteAccess(overlay) if allow_other else None)
            filesystem, operations = writable, Operations(writable, writable)
        stop = session.StopSignals()
        # Once mounted, and until it is served, any look at the folder would wait for ever.
        point = os.path.realpath(folder)
        suffix = "@latest" if follow else "" if at is None else f"@{store.manifest.snapshot}"
        _attach(operations, mountpoint.device_name(archive, suffix), folder, flags)
        undo.pop_all()
        start_logging(point)
        del view  # With --follow, it must be freed once a later snapshot has taken its place.
        if log_file is None:
            note(f"mounted {archive} on {folder}; Ctrl-C unmounts it")
            _serve(filesystem, stop)
        else:
            _serve_in_background(filesystem, stop, point, *log_file)
            note(f"mounted {archive} on {folder}; read errors go to {log_file[0]}")


def _prepare_changes(path: str, folder: str, archive_mode: int) -> bool:
    """Make sure that there is a folder for the changes, and say whether it had to be made."""
    from hrlzfs._changes.locking import lies_within

    if not path:
        raise MountError("--overlay needs the name of a folder")
    if lies_within(path, folder) or lies_within(folder, path):
        raise MountError(f"{path}: the changes and the mount {folder} must lie apart")
    if os.path.lexists(path):
        return False
    # It will hold copies, so it keeps out whoever can't read the archive.
    mode = stat.S_IRWXU
    if archive_mode & stat.S_IRGRP:
        mode |= stat.S_IRWXG
    if archive_mode & stat.S_IROTH:
        mode |= stat.S_IRWXO
    try:
        os.mkdir(path, mode)
    except OSError as error:
        raise MountError(f"{path}: can't make it: {error.strerror}") from None
    return True


def _prepare_for_writers() -> None:
    """Set this process up to make and hold files on behalf of other programs."""
    # The kernel has applied each writer's own mask.
    os.umask(0)
    # Every user's open files are ours too.
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _occupy_standard_streams() -> None:
    """Open /dev/null as any standard stream that is closed.

    The archive could otherwise get that descriptor, which the daemon later replaces.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= _STANDARD_ERROR:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stderr = sys.stderr or os.fdopen(_STANDARD_ERROR, "w", closefd=False)


def _remove_if_unused(folder: str) -> None:
    with contextlib.suppress(OSError):
        os.rmdir(folder)


def _attach(operations: Operations, device: str, folder: str, flags: set[str]) -> None:
    """Mount, or raise MountError with what libfuse and fusermount3 printed, as one line."""
    standard_error = os.dup(_STANDARD_ERROR)
    with open(os.memfd_create("libfuse"), "rb") as messages:
        os.dup2(messages.fileno(), _STANDARD_ERROR)
        try:
            session.attach(operations, device, folder, flags)
        except RuntimeError as error:
            messages.seek(0)
            cause = mountpoint.one_line(messages.read()) or error
            raise MountError(f"{folder}: can't mount ({cause}); {WITHOUT_FUSE}") from None
        finally:
            os.dup2(standard_error, _STANDARD_ERROR)
            os.close(standard_error)


def _serve(filesystem: Filesystem, stop: session.StopSignals) -> None:
    try:
        with filesystem.serving(min(usable_cores(), _MOST_THREADS)):
            session.serve(stop)
    except Exception:
        # A dead mount gives errors, whereas an empty folder could pass for an empty archive.
        session.detach(unmount=False)
        raise
    session.detach(unmount=True)


def _serve_in_background(
    filesystem: Filesystem,
    stop: session.StopSignals,
    folder: str,
    log_path: Path,
    log_descriptor: int,
) -> None:
    """Fork the daemon, and return once it answers requests."""
    if os.fork() == 0:
        _become_daemon(filesystem, stop, log_descriptor)
    os.close(log_descriptor)
    # With our end of the connection closed, a daemon that dies gives an error, not a hang.
    session.detach(unmount=False)
    try:
        os.statvfs(folder)
    except OSError:
        mountpoint.unmount(folder)
        raise MountError(f"{folder}: the mount stopped at once; see {log_path}") from None


def _become_daemon(
    filesystem: Filesystem, stop: session.StopSignals, log_descriptor: int
) -> NoReturn:
    try:
        os.setsid()
        os.chdir("/")
        os.dup2(os.open(os.devnull, os.O_RDONLY), _STANDARD_INPUT)
        os.dup2(log_descriptor, _STANDARD_OUTPUT)
        os.dup2(log_descriptor, _STANDARD_ERROR)
        faulthandler.enable(_STANDARD_ERROR)
        _serve(filesystem, stop)
    except BaseException:
        log.exception("the mount has stopped")
        os._exit(1)
    os._exit(0)
