"""Runs hrlzfs commands in forks of a process that has imported everything already.

Starting Python and numpy takes longer than most of the commands that the tests run.
"""

import contextlib
import gc
import importlib
import os
import pickle
import pkgutil
import signal
import socket
import subprocess
import sys
import tempfile
import time

_MOST_REQUEST_BYTES = 1 << 20
# These need an optional library, or the compiler.
_NOT_PRELOADED = ("._kernels", "._mount", "._compare", "._io.", "plot", "cluster", "__main__")


@contextlib.contextmanager
def fork_server():
    """Yields `run(command, cwd)`, which acts as `subprocess.run` with its output captured."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)

    def run(command, cwd=None):
        os.umask(umask := os.umask(0o22))
        request = pickle.dumps((command, os.path.abspath(cwd or "."), dict(os.environ), umask))
        reading, writing = os.pipe()
        with (
            tempfile.TemporaryFile() as output,
            tempfile.TemporaryFile() as errors,
            open(reading) as outcome,
        ):
            socket.send_fds(ours, [request], [output.fileno(), errors.fileno(), writing])
            os.close(writing)
            status = int(outcome.read())
            output.seek(0)
            errors.seek(0)
            return subprocess.CompletedProcess(command, status, output.read(), errors.read())

    command = [sys.executable, __file__]
    with subprocess.Popen(command, stdin=theirs, stdout=subprocess.DEVNULL), ours:
        theirs.close()
        yield run


def _serve():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import hrlzfs
    from hrlzfs._cli.main import main
    from hrlzfs._kernels.loader import load_kernels

    for module in pkgutil.walk_packages(hrlzfs.__path__, "hrlzfs."):
        if not any(part in module.name for part in _NOT_PRELOADED):
            importlib.import_module(module.name)
    load_kernels()
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as requests:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        while True:
            request, descriptors, _, _ = socket.recv_fds(requests, _MOST_REQUEST_BYTES, 3)
            if not request:
                return
            if not os.fork():
                break
            for descriptor in descriptors:
                os.close(descriptor)
    output, errors, outcome = descriptors
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if child := os.fork():
        os.write(outcome, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    os.dup2(output, 1)
    os.dup2(errors, 2)
    for descriptor in descriptors:
        os.close(descriptor)
    sys.argv, folder, environment, umask = pickle.loads(request)
    os.chdir(folder)
    os.umask(umask)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    tempfile.tempdir = None
    signal.alarm(600)  # It only stops a hang.
    main()


if __name__ == "__main__":
    sys.path.remove(os.path.dirname(__file__))
    _serve()
