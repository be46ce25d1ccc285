"""Record, fit, replay: noise made from a fit is like the recording."""

import json

import numpy as np
import pytest
import soundfile
from scipy import signal

from gsstream import NoiseGenerator, fit, load_model
from tests.estimation.cases import P2, noise, says
from tests.estimation.likeness import likeness

REPLAY_SAMPLES = 5_000_000


def is_like(recording, replay):
    found = likeness(recording, replay)
    ratios = np.array([found.burst_rate, found.length])
    return abs(found.worst_db) < 2 and np.abs(np.log(ratios)).max() < np.log(1.5)


def without_fades(x):
    return x[2400:-2400]  # 50 ms, the longer of the two shrimp clips' fades


def replay_of(model):
    return NoiseGenerator(model, seed=1).generate(REPLAY_SAMPLES)


@pytest.mark.parametrize("name", ["shrimp_hawaii_pm05", "shrimp_graysreef_gr01", "vlf_sferics_a"])
def test_real_recordings(recordings, command, tmp_path, name):
    x, rate = soundfile.read(path := recordings / f"{name}.wav")
    estimate = json.loads(command(f"fit '{path}' --json --save m.toml")[1])
    assert command(f"generate twin.wav --model m.toml -n {REPLAY_SAMPLES} --seed 1")[0] == 0
    twin, twin_rate = soundfile.read(tmp_path / "twin.wav")
    assert estimate["method"] == "apd"
    assert estimate["warnings"][0].startswith("changed from ml to apd")
    assert twin_rate == rate
    assert is_like(without_fades(x), twin)


@pytest.mark.parametrize(
    ("preset", "name"),
    [("shrimp-hawaii", "shrimp_hawaii_pm05"), ("shrimp-graysreef", "shrimp_graysreef_gr01")],
)
def test_presets_are_like_their_recordings(recordings, preset, name):
    x = without_fades(soundfile.read(recordings / f"{name}.wav")[0])
    model = load_model(preset)
    assert is_like(x, replay_of(model))
    assert not is_like(x, replay_of(model.replace(alpha=2 * model.alpha)))


def test_a_tail_that_the_likelihood_misses_though_each_sample_seems_gs(recordings):
    x = np.fromfile(recordings / "asgn_alpha157_m8.f64")
    estimate = fit(x)
    assert says(estimate, "changed from ml to apd")
    assert likeness(x, replay_of(estimate.model)).burst_rate == pytest.approx(1, abs=0.4)


def test_ringing_impulses_that_are_not_gs():
    rng = np.random.default_rng(1)
    clicks = rng.standard_t(2.5, 200_000) * 12 * (rng.random(200_000) < 0.01)
    x = signal.lfilter([1], [1, -1.2, 0.6], clicks) + rng.normal(size=len(clicks))
    estimate = fit(x)
    assert says(estimate, "changed from ml to apd")
    assert is_like(x, replay_of(estimate.model))


def test_gs_noise_keeps_the_likelihood_and_may_come_in_pieces():
    x, counts = noise(P2, 300_000, "float32"), []
    whole = fit(x)
    pieces = fit(lambda: np.array_split(x, 7), progress=counts.append)
    assert whole.method == "ml"
    assert pieces.model == whole.model
    assert max(counts) == len(x)


def test_coloured_noise_is_not_read_again_and_again_at_a_high_order(recordings):
    x, counts = soundfile.read(recordings / "hf_static_crashes.flac")[0], []
    assert fit(x, progress=counts.append).method == "apd"
    assert counts.count(len(x)) == 4  # a look over it, two for the excerpt, one for amplitudes
