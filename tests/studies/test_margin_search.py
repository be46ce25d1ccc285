"""The search, on receivers whose error rates are drawn from known curves."""

import numpy as np
import pytest

from benchmarks.margin import CASES, bpsk, coverage, floored, independent, search
from gsstream.errors import InputError
from gsstream.studies.margin.crossing import FINEST_STEP


@pytest.mark.parametrize(
    ("name", "widest"),
    [
        ("BPSK, 1e-3, 20k bits", 0.25),
        ("BPSK, 1e-2, 100k bits", 0.15),
        ("floor at 0.8 of 1e-3, 20k bits", 1.5),
        ("heavy tails, bursts of 20, 1e-3, 100k bits", 4),
        ("strong code, 1e-3, 2k bits", 0.2),
        ("one frame a run, 1e-1", 3),
    ],
)
def test_the_interval_holds_the_true_level(name, widest):
    found = coverage(name, 30, tolerance=0.25, most_runs=60)
    assert found["held"] >= 27 / 30  # A 95 % interval does this well in 94 % of such sets.
    assert found["half width"] < widest


@pytest.mark.parametrize("start", [None, -50, 7, 119])
@pytest.mark.parametrize("most_runs", [40, 200])
def test_a_cliff_is_found_from_anywhere_within_the_runs_allowed(start, most_runs):
    found = search(lambda _, level: float(level < 0), 0.5, 0, 5.01, 0.1, most_runs, start)
    assert found.low <= 5.01 <= found.high < found.low + (0.21 if most_runs > 40 else 8)
    assert sum(map(len, found.rates.values())) <= most_runs
    assert not np.any(np.array(list(found.rates)) % FINEST_STEP)


def test_a_start_saves_the_walk():
    draw = CASES["BPSK, 1e-3, 20k bits"][1][1]
    assert [x for x in search(draw, 1e-3, 0, 0, start=9).rates if x > 9] == [120]


def test_a_floor_is_measured():
    assert search(independent(floored(5e-4), 10**5)[1], 1e-3, 0, 0).floor == pytest.approx(
        5e-4, 0.2
    )
    assert search(independent(bpsk, 10**5)[1], 1e-3, 0, 0).floor == 0


@pytest.mark.parametrize("start", [None, 10])
@pytest.mark.parametrize(
    ("rate", "expected"), [(0.25, "never falls to the target"), (0, "never reaches the target")]
)
def test_a_target_out_of_reach_is_explained(rate, expected, start):
    with pytest.raises(InputError, match=expected):
        search(lambda *_: rate, 1e-3, 0, 0, most_runs=40, start=start)
