"""Reading an archive whole."""

import hrlzfs


def stored(archive):
    with hrlzfs.open(archive) as opened:
        return {name: genome.open().read() for name, genome in opened.items()}
