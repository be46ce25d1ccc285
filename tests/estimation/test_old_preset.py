"""A run that release 0.1.0 began with the `shrimp-hawaii` preset ends with the model it had."""

import shutil

import numpy as np
import pytest

from gsstream import run_block
from tests.estimation.old_preset.make_fixtures import CRASH_AT, FOLDER, RUNS, keys_of


@pytest.mark.parametrize("block", RUNS)
def test_a_checkpoint_resumes_with_the_old_model(block, tmp_path, monkeypatch):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    run_block(block, **keys_of(block))
    run_block(block, **RUNS[block], output="afresh.npy")
    resumed, afresh = (np.load(f"{name}.npy")[CRASH_AT::4] for name in (block, "afresh"))
    rest = np.load(f"{block}-rest.npy")
    tolerance = 2e-4 * np.median(np.abs(rest))  # the rounding of another processor or compiler
    np.testing.assert_allclose(resumed, rest, 2e-4, tolerance)
    assert not np.allclose(afresh[:200], rest[:200], 2e-4, tolerance)  # before either change
