"""Random edits, restores, tags and repacks, beside a plain copy of each snapshot."""

import itertools
import random

import pytest

import hrlzfs
from hrlzfs._archive import transaction, writer
from tests.support import spec_reader
from tests.support.archives import stored
from tests.support.genomes import fasta, mutate, random_bases, write_files
from tools.stressor.damage import is_sound

NAMES = [f"{folder}{name}.fa" for folder in ("", "a/", "a/b/", "c/") for name in "wxyz"]


class Game:
    """`copies` has the files of each snapshot by its number, and `tags` has each tag's number."""

    def __init__(self, folder, seed, all_files):
        self.rng, self.folder, self.all_files = random.Random(seed), folder, all_files
        self.path, self.serial = folder / "a.hrlz", itertools.count()
        self.bases = random_bases(self.rng, 3000)
        files = self.new_files(6)
        hrlzfs.build(self.path, self.written(files), all=all_files)
        self.copies, self.tags = {1: files}, {}

    @property
    def files(self):
        return self.copies[max(self.copies)]

    def new_files(self, count):
        def content():
            if self.all_files and self.rng.random() < 0.3:
                return self.rng.randbytes(99)
            return fasta([(b"r%d" % next(self.serial), mutate(self.rng, self.bases))])

        return {name: content() for name in self.rng.sample(NAMES, count)}

    def written(self, files):
        return write_files(self.folder / f"in{next(self.serial)}", files)

    def record(self, files):
        number = hrlzfs.log(self.path)[0].number
        assert number == max(self.copies) + 1 or (files, number) == (self.files, max(self.copies))
        self.copies[number] = files

    def add(self):
        files = self.new_files(self.rng.randrange(1, 4))
        hrlzfs.add(self.path, self.written(files), replace=True)
        self.record(self.files | files)

    def rm(self):
        if self.files:
            gone = self.rng.sample(sorted(self.files), self.rng.choice([1, 1, len(self.files)]))
            hrlzfs.rm(self.path, [f"./{name}" for name in gone])
            self.record({name: text for name, text in self.files.items() if name not in gone})

    def mv(self):
        if self.files:
            parts = self.rng.choice(sorted(self.files)).split("/")
            old, new = "/".join(parts[: self.rng.randint(1, len(parts))]), f"m{next(self.serial)}"
            hrlzfs.mv(self.path, f"./{old}", new)
            self.record(
                {
                    new + name[len(old) :] if f"{name}/".startswith(f"{old}/") else name: text
                    for name, text in self.files.items()
                }
            )

    def restore(self):
        when = self.rng.choice([*self.copies, *self.tags])
        hrlzfs.restore(self.path, at=when)
        self.record(self.copies[self.tags.get(when, when)])

    def restore_one(self):
        number = self.rng.choice(list(self.copies))
        if names := sorted(self.copies[number].keys() & NAMES):
            hrlzfs.restore(self.path, f"./{(name := self.rng.choice(names))}", at=number)
            self.record(self.files | {name: self.copies[number][name]})

    def tag(self):
        if self.tags and self.rng.random() < 0.3:
            hrlzfs.tag(self.path, tag := self.rng.choice(list(self.tags)), delete=True)
            del self.tags[tag]
        else:
            tag, number = f"t{next(self.serial)}", self.rng.choice(list(self.copies))
            self.tags[tag] = hrlzfs.tag(self.path, tag, at=number)
            assert self.tags[tag] == number

    def repack(self):
        hrlzfs.repack(self.path)
        kept = {max(self.copies), *self.tags.values()}
        self.copies = {number: self.copies[number] for number in sorted(kept)}

    def check_every_snapshot(self):
        log = hrlzfs.log(self.path)
        assert [one.number for one in log] == sorted(self.copies, reverse=True)
        assert {tag: one.number for one in log for tag in one.tags} == self.tags
        before = {}
        for snapshot in reversed(log):
            files = self.copies[snapshot.number]
            assert stored(self.path, at=snapshot.number) == files
            assert stored(self.path, at=snapshot.time) == files
            assert snapshot.added - snapshot.removed == len(files) - len(before)
            before = files
        assert is_sound(self.path, self.files)

    def check_a_difference(self):
        old, new = self.rng.choices(list(self.copies), k=2)
        files, before, after = dict(self.copies[old]), self.copies[old], self.copies[new]
        for status, name, new_name in hrlzfs.diff(self.path, old, new):
            assert (name in before, name in after) == (status != "A", status in "AM")
            if status in "AM":
                files[name] = after[name]
            elif status == "R":
                files[new_name] = files.pop(name)
            else:
                del files[name]
        assert files == after


@pytest.mark.parametrize("seed", range(2))
def test_every_snapshot_equals_its_copy(tmp_path, either_way, seed, monkeypatch):
    for module in transaction, writer:
        monkeypatch.setattr(module, "PAGE_ROWS", 5)
    monkeypatch.setattr(writer, "_PAGE_FILES", 3)
    game = Game(tmp_path, f"{seed} {either_way}", all_files=bool(seed % 2))
    moves = [game.add, game.rm, game.mv, game.restore, game.restore_one, game.tag] * 2
    for _ in range(3):
        game.rng.shuffle(order := [*moves, game.add, game.repack])
        for move in order:
            move()
            assert stored(game.path) == game.files, move.__name__
            game.check_a_difference()
        game.check_every_snapshot()
    for number, files in spec_reader.Archive(game.path).snapshots.items():
        texts = {name.decode(): file.text for name, file in files.items() if name[-1:] != b"/"}
        assert texts == game.copies[number]
