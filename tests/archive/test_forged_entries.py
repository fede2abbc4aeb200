"""Valid checksums over bad entries, chunk tables, bundles and tokens of format 2."""

import copy
import random
import shutil

from tests.support.forged_folders import FOLDER_MUTATIONS, FolderForgery, use_folder
from tests.support.fuzzer import FOLDER_SEED


def test_forged_entries_give_errors_or_the_original_bytes(tmp_path):
    sound, outcomes = FolderForgery(FOLDER_SEED), set()
    for seed in range(60):
        rng, forgery = (
            random.Random(seed),
            copy.deepcopy(sound, {id(sound.original): sound.original}),
        )
        rng.choice(FOLDER_MUTATIONS)(forgery, rng)
        saved = use_folder(forgery.save(tmp_path / "a.hrlz"), forgery)
        outcomes.add("all" if saved == 1 else "some" if saved else "none")
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
    assert outcomes == {"all", "some", "none"}
