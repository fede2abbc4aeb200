"""Runs a test on an archive that each edit writes anew, and on one that edits append to."""

import pytest


@pytest.fixture
def appending(monkeypatch):
    monkeypatch.setenv("HRLZFS_APPEND_ABOVE", "0")


@pytest.fixture(params=["rewriting", "appending"])
def either_way(request):
    if request.param == "appending":
        request.getfixturevalue("appending")
    return request.param
