"""Fades, drift, gaps, clipping and changes are found where they were put, and nowhere else."""

import numpy as np
import pytest
from scipy import signal

from gsstream import InputError
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.runtime.replay import Replay
from gsstream.streams import ReadOptions

COUNT = 100_000
TIME = np.linspace(0, 1, COUNT)
both_types = pytest.mark.parametrize("dtype", [float, complex])


def noise(dtype=float, count=COUNT, seed=1):
    rails = np.random.default_rng(seed).standard_t(3, (2, count))
    return rails[0] + 1j * rails[1] if dtype is complex else rails[0]


def preprocess(x, **options):
    return PreprocessedRecording(lambda: np.array_split(x, 7), **options)


def codes(recording):
    return [notice.code for notice in recording.notices]


def aligned(recording):
    return np.concatenate(list(recording.aligned()))


@both_types
def test_steady_noise_passes_untouched(dtype):
    for seed in range(5):
        red = signal.lfilter([1], [1, -0.999], white := noise(dtype, seed=seed))
        for x in white + 50, red:
            assert codes(recording := preprocess(x)) == []
            assert np.array_equal(np.concatenate(list(recording())), x)


@both_types
@pytest.mark.parametrize(("offset", "fade"), [(30, 48), (30, 200), (0, 200), (0, 5000), (30, 5000)])
def test_fades_are_left_out(dtype, offset, fade):
    gain = np.minimum(np.minimum(np.arange(COUNT), np.arange(COUNT)[::-1]) / fade, 1)
    recording = preprocess(gain * (offset + noise(dtype)))
    kept = ~np.isnan(x := aligned(recording))
    assert "fades_left_out" in codes(recording)
    assert gain[kept].min() > 0.6
    assert COUNT - 4 * fade < kept.sum() == recording.length
    assert np.abs(x[kept][:64].mean() - offset) < 2


@both_types
@pytest.mark.parametrize(
    "drift", [3 * TIME, 200 * np.exp(-15 * TIME), 5 * np.sin(9 * TIME)], ids=["ramp", "rc", "sway"]
)
def test_a_drift_is_taken_away(dtype, drift):
    x, turn = noise(dtype), 0.6 + 0.8j if dtype is complex else 1
    recording = preprocess(x + turn * drift)
    assert codes(recording) == ["drifting_offset"]
    assert np.std(aligned(recording) - x) < 0.15


def test_gaps_nan_and_silence_break_the_pieces_however_they_are_cut():
    x = noise(count=3000)
    x[100], x[101], x[1000:1032], x[2000:2031] = np.nan, np.inf, 0, 0
    for size in 1, 7, 3000:
        cuts = [
            [*np.split(part, range(size, len(part), size)), None] for part in np.split(x, [2500])
        ]
        recording = PreprocessedRecording(lambda cuts=cuts: cuts[0] + cuts[1])
        joined = np.concatenate([[np.nan] if piece is None else piece for piece in recording()])
        expected = np.r_[x[:101], x[102:1000], np.nan, x[1032:2500], np.nan, x[2500:]]
        np.testing.assert_array_equal(joined, expected)
        assert (recording.tally.skipped, recording.tally.silent, recording.length) == (2, 32, 2966)


def test_the_clip_level_is_measured_from_the_offset():
    recording = preprocess(np.clip(noise() + 2, -10, 10))
    assert codes(recording) == ["clipped"]
    assert recording.clip_level == pytest.approx(8, abs=0.05)


@pytest.mark.parametrize("count", [COUNT, 1_500_000])
@pytest.mark.parametrize(("loud", "steady"), [((0, 0.2), (0.2, 1)), ((0.6, 0.8), (0, 0.6))])
def test_a_steady_part_is_named(count, loud, steady):
    x = noise(count=count)
    x[int(loud[0] * count) : int(loud[1] * count)] *= 4
    part = preprocess(x).steady
    assert steady[0] * count <= part.start < part.stop <= steady[1] * count
    assert len(part) > (steady[1] - steady[0] - 0.1) * count
    (notice,) = preprocess(x, start=500).notices
    assert notice.text.endswith(f"--start {part.start + 500} -n {len(part)}")


def test_real_and_complex_samples_are_not_mixed():
    with pytest.raises(InputError, match="mixed"):
        PreprocessedRecording(lambda: [noise(), noise(complex)])


def test_only_the_kiwisdr_recording_is_not_steady(recordings):
    found = {}
    for path in [*recordings.glob("*.wav"), *recordings.glob("*.flac")]:
        with Replay(str(path), ReadOptions()) as source:
            found[path.stem] = PreprocessedRecording(source, rate=source.rate)
    assert [name for name in found if found[name].steady] == ["lf_kiwisdr_df0kl_iq"]
    assert 6 < found["lf_kiwisdr_df0kl_iq"].steady.start / 12_001 < 8
    assert codes(found["shrimp_hawaii_pm05"]) == ["fades_left_out"]
