"""The filesystem that does no work, taking writes to its files and dropping them.

python -m tools.bench.idle_sink ORIGINALS FOLDER
"""

from tools.bench.idle_filesystem import IdleOperations, serve


class SinkOperations(IdleOperations):
    async def write(self, inode: int, offset: int, data: bytes) -> int:
        return len(data)


if __name__ == "__main__":
    serve(SinkOperations, "rw")
