"""An overlay's daemon and `commit`, killed at random moments."""

import collections
import contextlib
import errno
import os
import random
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from tools.bench.mounts import mounted
from tools.bench.originals import Originals
from tools.bench.processes import (
    HRLZFS,
    Failure,
    output,
    remove,
    run_or_kill,
)
from tools.bench.report import Report, Table
from tools.stressor.damage import is_sound

Contents = dict[str, bytes]
_GONE = (errno.ENOTCONN, errno.ECONNABORTED)
_FOLDERS = ("a", "b", "c")
_NOTES = 200


class User:
    """Changes a mount, and knows what it must hold if the daemon dies at any moment."""

    def __init__(self, contents: Contents, rng: random.Random) -> None:
        self.before = self.after = contents
        self._rng, self._texts = rng, list(contents.values())

    def step(self, top: Path) -> None:
        rng, now = self._rng, dict(self.after)
        name, other = rng.choices(sorted(now), k=2)
        folder, fresh = name.partition("/")[0], f"n{rng.getrandbits(48):x}"
        kind = rng.choice(["new", "append", "rename", "rename", "replace", "remove", "folder"])
        if len(now) < len(self._texts) // 2 + 2:
            kind = "new"
        action: Callable[[], object]
        if kind in ("new", "append"):
            name = f"{folder}/{fresh}.fa" if kind == "new" else name
            text = rng.choice(self._texts)[: rng.choice([100, 1 << 20])]
            now[name] = now.get(name, b"") + text
            action = lambda: _append(top / name, text)  # noqa: E731
        elif kind == "folder":
            now = {
                fresh + one.removeprefix(folder) if one.startswith(folder + "/") else one: text
                for one, text in now.items()
            }
            action = lambda: os.rename(top / folder, top / fresh)  # noqa: E731
        elif kind == "remove":
            del now[name]
            action = (top / name).unlink
        else:
            new = other if kind == "replace" else f"{other.partition('/')[0]}/{fresh}.fa"
            now[new] = now.pop(name)
            action = lambda: os.rename(top / name, top / new)  # noqa: E731
        self.after = now
        action()
        self.before = now

    def accepts(self, found: Contents) -> bool:
        """The step that was under way may be undone, done, or for a write done in part."""
        before, after = self.before, self.after
        is_partial = found.keys() == after.keys() >= before.keys() and all(
            after[name].startswith(text) and text.startswith(before.get(name, b""))
            for name, text in found.items()
        )
        self.before = self.after = found
        return found in (before, after) or is_partial


def overlay_trials(
    originals: Originals, scratch: Path, kills: int, seed: int, table: Table, report: Report
) -> None:
    rng, folder = random.Random(seed), scratch / "sorted"
    for number, name in enumerate(originals.names):
        (folder / _FOLDERS[number % 3]).mkdir(parents=True, exist_ok=True)
        shutil.copy2(originals.folder / name, folder / _FOLDERS[number % 3] / f"{number}.fa")
    archive = scratch / "overlaid.hrlz"
    output([HRLZFS, "build", "--all", "-o", archive, folder])
    for label, trials in {"mount --overlay": _daemon_kills, "commit": _commit_kills}.items():
        outcomes = trials(archive, _read(folder), scratch / label.split()[0], rng)
        tally = collections.Counter(next(outcomes) for _ in range(kills))
        table.put(label, "kills", kills)
        for state in sorted({*tally, "lost"}):
            table.put(label, state, tally[state])
        if tally["lost"]:
            report.failures.append(f"{label}: {tally['lost']} kills lost something")


def _daemon_kills(
    archive: Path, contents: Contents, changes: Path, rng: random.Random
) -> Iterator[str]:
    """Every fifth starts afresh, so that stored files aren't used up."""
    while True:
        remove(changes)
        user = User(contents, rng)
        for turn in range(6):
            with mounted(archive, "--overlay", changes) as mount:
                is_right = user.accepts(_read(mount.folder))
                if turn < 5:
                    _work_until_killed(user, mount.folder, mount.daemon(), rng.uniform(0, 0.1))
            if turn:
                yield "old archive" if is_right else "lost"


def _work_until_killed(user: User, top: Path, daemon: int, seconds: float) -> None:
    killer = threading.Timer(seconds, os.kill, (daemon, signal.SIGKILL))
    killer.start()
    try:
        while True:
            user.step(top)
    except OSError as error:
        if error.errno not in _GONE:
            raise
    finally:
        killer.join()


def _commit_kills(old: Path, contents: Contents, home: Path, rng: random.Random) -> Iterator[str]:
    """A third of the kills fall anywhere, a third after the draft begins, a third after its end."""
    archive, changes, template = home / "a.hrlz", home / "changes", home / "template"
    home.mkdir()
    user = User(contents, rng)
    with mounted(old, "--overlay", template) as mount:
        for _ in range(len(contents)):
            user.step(mount.folder)
        # So that emptying the folder takes long enough to be hit.
        expected = user.after | {f"{n}.txt": b"note %d\n" % n for n in range(_NOTES)}
        for name in expected.keys() - user.after.keys():
            (mount.folder / name).write_bytes(expected[name])
    command = [HRLZFS, "commit", archive, changes]

    def run(aim: int, delay: float | None) -> tuple[float, bool]:
        remove(home / f".{archive.name}.hrlzfs-work")
        remove(changes)
        shutil.copytree(template, changes)
        before = os.stat(shutil.copy(old, archive)).st_ino
        signs = [
            lambda: True,
            lambda: any(draft.stat().st_size for draft in home.glob(".*/draft*")),
            lambda: archive.stat().st_ino != before,
        ]
        return run_or_kill(command, lambda: _quietly(signs[aim]), delay)

    seconds = [run(aim, None)[0] for aim in range(3)]
    if not is_sound(archive, expected):
        raise Failure("commit made a wrong archive with no kill at all")
    states = {old.read_bytes(): "old archive", archive.read_bytes(): "new archive"}
    count = 0
    while True:
        if not run(aim := count % 3, rng.uniform(0, seconds[count % 3]))[1]:
            seconds[aim] *= 0.9
            continue
        state, count = states.get(archive.read_bytes(), "lost"), count + 1
        # Either command may be the next to meet what was left.
        if count % 2:
            with mounted(archive, "--overlay", changes) as mount:
                state = state if _read(mount.folder) == expected else "lost"
        output(command)
        is_done = states.get(archive.read_bytes()) == "new archive" and not os.listdir(changes)
        yield state if is_done else "lost"


def _append(path: Path, text: bytes) -> None:
    with path.open("ab", buffering=0) as file:
        for start in range(0, len(text), 1 << 16):
            file.write(text[start : start + (1 << 16)])
        os.fsync(file.fileno())


def _read(top: Path) -> Contents:
    return {str(one.relative_to(top)): one.read_bytes() for one in top.rglob("*") if one.is_file()}


def _quietly(test: Callable[[], object]) -> object:
    with contextlib.suppress(OSError):
        return test()
    return False
