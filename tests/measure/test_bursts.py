import re
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gsstream.errors import InputError
from gsstream.measure.bursts import BurstCounter, BurstFinder, burst_statistics, find_bursts
from gsstream.measure.levels import robust_std


def plain_runs(x, threshold):
    runs = groupby(enumerate(x), key=lambda item: abs(item[1]) > threshold)
    loud = [list(run) for above, run in runs if above]
    return [(run[0][0], len(run), max(abs(value) for _, value in run)) for run in loud]


def rows(bursts):
    return list(zip(bursts.start, bursts.length, bursts.peak, strict=True))


@given(st.lists(st.integers(-4, 4), max_size=40), st.lists(st.integers(0, 40), max_size=8))
def test_bursts_are_the_same_across_any_cuts_and_checkpoints(x, cuts):
    finder, found = BurstFinder(1.5), []
    for piece in np.split(np.array(x, float), sorted(cuts)):
        found += rows(finder.update(piece))
        state, finder = finder.get_state(), BurstFinder(1.5)
        finder.set_state(state)
    assert found + rows(finder.flush()) == plain_runs(x, 1.5) == rows(find_bursts(x, 1.5))


@given(st.text("01", max_size=40), st.lists(st.integers(0, 40), max_size=8), st.integers(0, 3))
def test_dips_are_joined_across_any_cuts(marks, cuts, dip):
    counter, bursts = BurstCounter(), re.findall(f"1(?:0{{0,{dip}}}1)*", marks)
    for piece in np.split(np.array(list(marks), float), sorted(cuts)):
        counter.update(piece, 0.5, dip)
    assert (counter.starts, counter.inside) == (len(bursts), sum(map(len, bursts)))


def test_no_burst_spans_a_gap_and_indices_pass_32_bits():
    finder = BurstFinder(1)
    assert len(finder.update([0, 3j, 4])) == 0
    assert rows(finder.gap(2**40)) == [(1, 2, 4)]
    assert rows(finder.update([5, 0])) == [(2**40 + 3, 1, 5)]


def test_the_most_negative_integer_is_a_burst():
    assert rows(find_bursts(np.array([0, -32768, 0], np.int16), 100)) == [(1, 1, 32768)]


def test_independent_samples_give_geometric_lengths_and_gaps():
    x = np.random.default_rng(1).standard_normal(200_000)
    above = 2 * stats.norm.sf(1.5)
    found = burst_statistics(x, 1.5)
    assert found.rate == pytest.approx(above * (1 - above), rel=0.02)
    assert found.mean_icl == pytest.approx(1 / (1 - above), rel=0.02)
    assert found.mean_cil == pytest.approx(1 / above, rel=0.02)
    assert find_bursts(x, 1.5).gaps.mean() == pytest.approx(found.mean_cil, rel=1e-3)
    assert burst_statistics(x).mean_icl is None


def test_robust_deviation_is_per_rail_and_ignores_offset_and_nan():
    rails = 3 * np.random.default_rng(2).standard_normal((2, 50_000))
    assert robust_std(np.append(rails[0] + 7, np.nan)) == pytest.approx(
        stats.median_abs_deviation(rails[0], scale="normal")
    )
    assert robust_std(rails[0] + 1j * rails[1] + 9j) == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize(("x", "threshold"), [([1], -1), ([1], np.nan), ([[1]], 1), (["a"], 1)])
def test_bad_input_is_refused(x, threshold):
    with pytest.raises(InputError):
        find_bursts(x, threshold)
