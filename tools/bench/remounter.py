"""Mounts an archive again after each unmount: every cache starts empty, but the code is loaded.

python -m tools.bench.remounter ARCHIVE FOLDER
"""

import gc
import sys

from hrlzfs._lru import DEFAULT_CACHE_SIZE
from hrlzfs._mount.daemon import mount


def main() -> None:
    archive, folder = sys.argv[1:]
    gc.freeze()
    while True:
        # The last mount's memory must not be freed during a timed read.
        gc.collect()
        mount(
            archive,
            folder,
            foreground=True,
            cache_size=DEFAULT_CACHE_SIZE,
            list_indexes=False,
            allow_other=False,
            note=lambda _: print(flush=True),
        )


if __name__ == "__main__":
    main()
