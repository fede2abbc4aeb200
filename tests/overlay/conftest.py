"""A small archive of each kind, copied for every test that may change it."""

import gzip
import os
import shutil

import pytest

from tests.support.genomes import related_genomes

G0, G1, G2, G3 = related_genomes(count=4, length=3000).values()
FILES = {"g.fa": G0, "old/h.fa": G1, "old/deep/i.fa": G2, "z.fa": G3}


@pytest.fixture(autouse=True)
def usual_mask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture(scope="session")
def templates(make_archive):
    inputs = {name: text for name, text in FILES.items() if name != "z.fa"}
    inputs["z.fa.gz"] = gzip.compress(G3)
    return make_archive(inputs), make_archive(inputs, all=True)


@pytest.fixture
def archive(templates, tmp_path):
    return shutil.copy(templates[0], tmp_path / "a.hrlz")


@pytest.fixture
def whole(templates, tmp_path):
    return shutil.copy(templates[1], tmp_path / "whole.hrlz")


@pytest.fixture
def changes(tmp_path):
    return tmp_path / "changes"
