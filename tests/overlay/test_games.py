"""An overlay behaves as a plain folder does, across remounts, commits and edits of its archive."""

import gzip
import itertools
import os
import random

import pytest

import hrlzfs
from tests.support.annotations import lab_files
from tests.support.edit_games import Editor
from tests.support.folder_games import NOWHERE, Game, RealFolder, overlaid, texts
from tests.support.genomes import related_genomes, write_files

GENOMES = list(related_genomes(length=2000).values())
TEXTS = [*GENOMES[:3], b"a note\n", b"\0\1\2" * 500, b"ACGT\n"]
ERRORS = {
    "ENOENT",
    "EEXIST",
    "ENOTDIR",
    "EISDIR",
    "ENOTEMPTY",
    "EINVAL",
    "ELOOP",
    "EPERM",
    "ENODATA",
}

# `commit` and mounting say what they don't keep, and what they have copied.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def start(tmp_path, seed, whole):
    places = ["", "a/", "a/b/", "a/b/c/", "b/", "c/c/"]
    files = {
        f"{place}{name}.fa": b">%b\n%b" % (name.encode(), GENOMES[n % 4].partition(b"\n")[2])
        for n, place in enumerate(places)
        for name in ("g", "h", "sample")
    }
    plain = write_files(tmp_path / "plain", files | (lab_files(1, 3) if whole else {}))
    if whole:
        (plain / "a/a").mkdir()
        (plain / "b/a").symlink_to(NOWHERE)
    for number, path in enumerate(sorted(plain.rglob("*"))):
        os.utime(path, ns=(number, number), follow_symlinks=False)
    hrlzfs.build(tmp_path / "a.hrlz", plain, all=whole)
    return tmp_path / "a.hrlz", tmp_path / "changes", Game(random.Random(seed), plain, TEXTS, whole)


@pytest.mark.parametrize("whole", [True, False])
def test_thousands_of_operations(tmp_path, whole):
    outcomes = set()
    for seed in range(3):
        archive, changes, game = start(tmp_path / str(seed), seed, whole)
        for _ in range(10):
            with overlaid(archive, changes) as folder:
                game.check(folder)
                game.play(folder, 60)
            if game.rng.random() < 0.4:
                hrlzfs.commit(archive, changes)
                game.drop_what_commit_does(changes)
                assert not (whole and os.listdir(changes))
            if game.rng.random() < 0.1:
                hrlzfs.repack(archive)
        outcomes |= game.outcomes
    assert {outcome for _, outcome in outcomes} == {"done", *ERRORS}


@pytest.mark.parametrize("whole", [True, False])
def test_the_archive_is_edited_between_mounts(tmp_path, whole):
    states = ["in place", "moved", "copied", "removed"]
    edits = [*itertools.product(["replace", "rm", "mv"], states), ("add", ""), ("repack", "")]
    due, outcomes = itertools.cycle(edits), set()
    for seed in range(3):
        archive, changes, game = start(tmp_path / str(seed), seed, whole)
        with Editor(game, archive, changes, GENOMES) as editor:
            for turn in range(8):
                with overlaid(archive, changes) as folder:
                    game.play(folder, 25)
                for _ in range(2):
                    outcomes.add(editor.edit(*next(due)))
                if turn % 4 == 3:
                    hrlzfs.commit(archive, changes)
                    game.drop_what_commit_does(changes)
                    editor.note_stored_files()
    assert outcomes >= {*itertools.product(["replace", "rm", "mv"], states[:2])}
    assert outcomes >= {("add", "free"), ("rm", "copied"), ("replace", "refused")}


@pytest.mark.parametrize("seed", range(8))
def test_listed_original_names_are_ordinary_files(tmp_path, seed):
    packed = {
        f"{top}{name}": gzip.compress(GENOMES[0])
        for top in ("", "a/", "b/c/")
        for name in ("g.fa.gz", "h.fa.bgz")
    }
    hrlzfs.build(archive := tmp_path / "a.hrlz", write_files(tmp_path / "in", packed))
    names = ["a", "g.fa", "g.fa.gz", "h.fa", "h.fa.gz", "h.fa.bgz", "i.fa.gz"]
    game = Game(random.Random(seed), tmp_path / "plain", TEXTS, False, names)
    for turn in range(3):
        with overlaid(archive, tmp_path / "changes", original_names=True) as folder:
            for name, text in texts(folder).items() if turn == 0 else ():
                write_files(game.plain.top, {name: text})
            game.play(folder, 40)


def test_operations_on_a_real_mount(tmp_path, cli):
    archive, changes, game = start(tmp_path, 100, whole=True)
    mount = tmp_path / "mnt"
    for turn in range(3):
        cli("mount", archive, mount, "--overlay", changes)
        try:
            game.check(RealFolder(mount))
            game.play(RealFolder(mount), 250)
        finally:
            cli("unmount", mount, check=False)
        if turn:
            cli("commit", archive, changes)
            game.drop_what_commit_does(changes)
    cli("verify", archive, "--against", game.plain.top)
