import sys

import pytest


@pytest.fixture
def sweep_folder(tmp_path, monkeypatch):
    """The current folder, which the trials of `sweeps.TRIALS` also find from any process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SWEEP_FOLDER", str(tmp_path))
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
