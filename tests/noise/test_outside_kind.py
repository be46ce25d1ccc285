"""A kind that another package registers works everywhere, with no edit to gsstream."""

import csv
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.noise.base import KINDS
from gsstream.studies.compare import compare
from gsstream.studies.sweep import run_sweep

ROOT = Path(__file__).parents[2]
KEYS = {"kind": "spikes", "sigma": 0.5, "share": 0.05, "gain": 30}


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    site = tmp_path / "site"
    (metadata := site / "spikes-1.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: spikes\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[gsstream.kinds]\nspikes = spikes:Spikes\n")
    shutil.copy(ROOT / "examples/spikes.py", site)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    return metadata


def spikes(**changes):
    return KINDS["spikes"](sigma=0.5, share=0.05, gain=30).replace(**changes)


def test_the_shared_table_of_tests_takes_it_in(launch):
    table = ROOT / "tests/noise/test_every_kind.py"
    options = ("-q", "-k", "spikes", "-p", "no:cacheprovider", "--basetemp", "scratch")
    output = launch("-m", "pytest", table, *options, program=sys.executable).finish()
    assert b"8 passed" in output


def test_it_is_generated_changed_live_resumed_and_injected():
    noise = NoiseGenerator(spikes(), seed=1)
    before = noise.generate(600)
    noise.set_model(spikes(share=0.5))
    expected = np.append(before, noise.generate(400))
    keys = {**KEYS, "seed": 1, "schedule": [{"at": 600, "share": 0.5}], "samples": 1000}
    for _ in range(2):  # The second run finds its work done.
        run_block("source", **keys, output="x.npy", checkpoint="x.checkpoint")
        assert_array_equal(np.load("x.npy"), expected)
    run_block("injector", **keys, input="x.npy", output="twice.npy")
    assert_allclose(np.load("twice.npy"), 2 * expected)


def test_it_is_a_part_of_a_sum_in_a_sweep():
    Path("study.toml").write_text(
        'trial = "waveform"\n'
        '[parameters]\nkind = "sum"\nsamples = 2000\n'
        'parts.own = {kind = "spikes", share = 0, gain = 1}\n'
        "[grid]\nparts.own.sigma = [1, 100]\n"
    )
    run_sweep("study.toml", "results.csv", workers=1)
    with open("results.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    for sigma in (1, 100):
        x = [float(row["value"]) for row in rows if float(row["parts.own.sigma"]) == sigma]
        assert np.std(x) == pytest.approx(sigma, rel=4 / np.sqrt(2 * len(x)))


def test_it_is_fitted_and_ranked(launch):
    np.save("x.npy", x := NoiseGenerator(spikes(), seed=1).generate(100_000))
    printed = launch("fit", "x.npy", "--kind", "spikes", "--json", "--save", "m.toml").finish()
    found = load_model("m.toml")
    assert json.loads(printed)["model"]["share"] == found.share
    assert_allclose([found.sigma, found.share, found.gain], [0.5, 0.05, 30], rtol=0.15)
    assert compare(x, ["gaussian", "spikes"]).ranking[0].name == "spikes"


def test_a_kind_that_cannot_be_imported_is_named(installed):
    (installed / "entry_points.txt").write_text("[gsstream.kinds]\nbroken = absent:Kind\n")
    with pytest.raises(InputError, match="cannot load kind 'broken': No module named 'absent'"):
        run_block("source", kind="broken", samples=1)
