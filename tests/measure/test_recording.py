import numpy as np
import pytest

from gsstream import InputError
from gsstream.measure.recording import Recording
from gsstream.measure.samples import runs, segments
from gsstream.measure.spans import HISTORY
from gsstream.noise.correlation import MAX_ORDER


def test_a_span_remembers_the_longest_window():
    assert HISTORY == MAX_ORDER


def test_a_long_recording_is_sampled_from_end_to_end():
    chunks = np.array_split(np.arange(1_000_000.0), 143)
    recording = Recording(lambda: chunks, piece=100, pieces=16, loudest=0)
    stretches = runs(recording.excerpt.to_array())
    assert not recording.excerpt_is_whole
    assert [np.diff(stretch).tolist() for stretch in stretches] == [[1] * 99] * 16
    assert (stretches[0][0], stretches[-1][-1]) == (0, 999_999)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_short_recording_is_kept_sample_for_sample(dtype):
    x = np.random.default_rng(1).normal(size=20_000).astype(dtype)
    x[9000] = np.nan
    np.testing.assert_array_equal(Recording(lambda: [x]).excerpt.to_array(), x)


def test_the_excerpt_holds_a_lone_burst_on_any_offset():
    x = np.random.default_rng(1).normal(1000, 1, 100_000)
    x[54_321] = 900
    for loudest in 0, 1:
        excerpt = Recording(lambda: [x], piece=100, pieces=8, loudest=loudest).excerpt
        assert (900 in excerpt.to_array()) == bool(loudest)


def test_a_source_that_runs_dry_is_refused():
    once = iter([np.arange(1000.0)])
    with pytest.raises(InputError, match="second time"):
        Recording(lambda: once)


def test_no_segment_spans_a_gap():
    x = np.array([1, 2, 3, np.nan, 4, np.nan, 5, 6])
    assert segments(x, 2).tolist() == [[1, 2], [5, 6]]
