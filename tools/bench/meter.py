"""Runs a command, and writes its seconds and peak memory to a file descriptor.

Linux starts a child's peak memory at its parent's, so the parent has to be a small process.
"""

import os
import sys
import time


def main() -> None:
    start = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
    os.write(int(sys.argv[1]), f"{time.perf_counter() - start} {usage.ru_maxrss * 1024}".encode())
    code = os.waitstatus_to_exitcode(status)
    sys.exit(code if code >= 0 else f"ended by signal {-code}")


if __name__ == "__main__":
    main()
