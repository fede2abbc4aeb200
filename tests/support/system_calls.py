"""Runs a function in a forked child, and stops it at each system call that could change a disk.

The kernel does the stopping, through a seccomp filter that notifies the parent (Linux 5.5). So
every call is seen, whether Python, a C library, a thread or a further child makes it.
"""

import contextlib
import ctypes
import errno
import fcntl
import gc
import importlib
import os
import select
import signal
import socket
import struct
import sys
import traceback
from typing import NamedTuple

import pytest

# What a supervisor may answer, besides an errno for the call to fail with.
PROCEED, PRETEND, KILL = "proceed", "pretend", "kill"

# By kind, the calls' numbers on x86-64 and on ARM64. These take a descriptor first.
_ON_DESCRIPTORS = {
    "write": ([1, 18, 20, 40, 296, 328], [64, 66, 68, 70, 71, 287]),
    "truncate": ([77, 285], [46, 47]),
    "chmod": ([91], [52]),
    "chown": ([93], [55]),
    "setxattr": ([190, 199], [7, 16]),
    "fsync": ([74, 75], [82, 83]),
    "syncfs": ([306], [267]),
    "close": ([3], [57]),
}
_ON_PATHS = {
    "create": ([257], [56]),
    "truncate": ([76], [45]),
    "chmod": ([90, 268, 452], [53, 452]),
    "chown": ([92, 94, 260], [54]),
    "setxattr": ([188, 189, 197, 198], [5, 6, 14, 15]),
    "utime": ([280], [88]),
    "rename": ([82, 264, 316], [38, 276]),
    "link": ([86, 88, 265, 266], [36, 37]),
    "unlink": ([84, 87, 263], [35]),
    "mkdir": ([83, 133, 258, 259], [33, 34]),
    "copy": ([326], [285]),
}
_MACHINES, _SECCOMP_CALLS = ("x86_64", "aarch64"), (317, 277)
_CREATING = os.O_CREAT | os.O_TRUNC | os.O_TMPFILE & ~os.O_DIRECTORY

# From linux/seccomp.h and linux/filter.h.
_NO_NEW_PRIVILEGES, _SET_FILTER, _NEW_LISTENER, _CONTINUE = 38, 1, 8, 1
_LOAD_WORD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_RECEIVE, _SEND = 0xC0502100, 0xC0182101
# Its ID, the thread, the call's number and its six arguments.
_NOTIFICATION = struct.Struct("QI4xi12x6Q")
_RESPONSE = struct.Struct("QqiI")
_TIMEOUT_SECONDS = 600


class Call(NamedTuple):
    kind: str
    # For a call on a descriptor, a path that leads to its file while the call is stopped.
    file: str | None


class Outcome(NamedTuple):
    # Negative after a signal.
    status: int
    # Those of standard error.
    lines: list[str]


def run_supervised(action, folder, supervise):
    """Run `action()` with `folder` as the current one, and ask `supervise(call)` before each call.

    Calls on descriptors count only within `folder`, and closing only if it was open for writing.
    The exit status is that of `sys.exit`, or else 0, or 70 with a traceback after an exception.
    """
    if os.uname().machine not in _MACHINES:
        pytest.skip("this processor's system calls aren't listed")
    machine = _MACHINES.index(os.uname().machine)
    kinds = {
        number: (kind, table is _ON_DESCRIPTORS)
        for table in (_ON_DESCRIPTORS, _ON_PATHS)
        for kind, numbers in table.items()
        for number in numbers[machine]
    }
    with contextlib.ExitStack() as stack:
        ours, theirs = map(stack.enter_context, socket.socketpair())
        errors, imports = (stack.enter_context(open(os.memfd_create(""), "r+")) for _ in range(2))
        if (child := os.fork()) == 0:
            _be_child(action, folder, errors, imports, lambda: _stop_at(kinds, machine, theirs))
        try:
            theirs.close()
            message, listeners, *_ = socket.recv_fds(ours, 100, 1)
            if not listeners:
                pytest.skip(f"seccomp can't notify here: {message.decode()}")
            stack.callback(os.close, listeners[0])
            stack.callback(os.close, ended := os.pidfd_open(child))
            _answer_calls(listeners[0], ended, kinds, os.path.realpath(folder), supervise)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child, signal.SIGKILL)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        errors.seek(0), imports.seek(0)
        # So that the next child needn't import them again.
        for module in imports.read().split():
            with contextlib.suppress(ImportError):
                importlib.import_module(module)
        return Outcome(status, errors.read().splitlines())


def _be_child(action, folder, errors, imports, start_stopping):
    status, known = 70, set(sys.modules)
    try:
        gc.freeze()  # Or a collection would copy all of the parent's pages.
        os.setpgid(0, 0)
        os.chdir(folder)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        os.dup2(errors.fileno(), 2)
        sys.stdout, sys.stderr = (open(one, "w", 1, closefd=False) for one in (1, 2))  # noqa: SIM115
        sys.dont_write_bytecode = True
        start_stopping()
        action()
        status = 0
    except SystemExit as exit_:
        status = exit_.code
    except BaseException:
        traceback.print_exc()
    finally:
        os.write(imports.fileno(), " ".join(set(sys.modules) - known).encode())
        os._exit(status)


def _stop_at(numbers, machine, parent):
    """Install the filter, and send the parent the descriptor on which it hears of calls."""
    program = [(_LOAD_WORD, 0, 0, 0)]
    for number in numbers:
        program += [(_JUMP_IF_EQUAL, 0, 1, number), (_RETURN, 0, 0, _NOTIFY)]
    program.append((_RETURN, 0, 0, _ALLOW))
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *one) for one in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    libc = ctypes.CDLL(None, use_errno=True)
    libc.prctl(_NO_NEW_PRIVILEGES, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    arguments = map(ctypes.c_long, (_SECCOMP_CALLS[machine], _SET_FILTER, _NEW_LISTENER))
    if (listener := libc.syscall(*arguments, header)) < 0:
        parent.send(os.strerror(ctypes.get_errno()).encode())
        sys.exit(1)
    socket.send_fds(parent, [b"ready"], [listener])
    os.close(listener)


def _answer_calls(listener, ended, kinds, folder, supervise):
    """Until the child has ended, or is to be killed."""
    waiting = select.poll()
    waiting.register(listener, select.POLLIN)
    waiting.register(ended, select.POLLIN)
    while ended not in (ready := dict(waiting.poll(1000 * _TIMEOUT_SECONDS))):
        assert ready, "the child hangs"
        if ready[listener] & select.POLLHUP:
            waiting.unregister(listener)
            continue
        if not (stopped := _receive(listener)):
            continue  # Its thread has ended, or got a signal.
        identity, thread, number, *arguments = stopped
        call = _described(*kinds[number], thread, arguments, folder)
        answer = supervise(call) if call else PROCEED
        if answer == KILL:
            return
        error = 0 if answer in (PROCEED, PRETEND) else -answer
        with contextlib.suppress(FileNotFoundError):
            flags = _CONTINUE if answer == PROCEED else 0
            fcntl.ioctl(listener, _SEND, _RESPONSE.pack(identity, 0, error, flags))


def _receive(listener):
    try:
        return _NOTIFICATION.unpack(fcntl.ioctl(listener, _RECEIVE, bytes(_NOTIFICATION.size)))
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EINTR):
            raise
        return None


def _described(kind, takes_descriptor, thread, arguments, folder):
    """None for a call that can't change what is in `folder`."""
    if not takes_descriptor:
        return None if kind == "create" and not arguments[2] & _CREATING else Call(kind, None)
    file = f"/proc/{thread}/fd/{arguments[0] & 0xFFFFFFFF}"
    with contextlib.suppress(FileNotFoundError):
        # The link's own mode says how the file was opened.
        is_harmless = kind == "close" and not os.lstat(file).st_mode & 0o200
        if f"{os.readlink(file)}/".startswith(f"{folder}/") and not is_harmless:
            return Call(kind, file)
    return None
