"""The promises of the generator, for every registered kind. A new kind needs no edit here."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gsstream import (
    Injector,
    InputError,
    NoiseGenerator,
    load_checkpoint,
    load_model,
    save_checkpoint,
    save_model,
)
from gsstream.noise.base import KINDS, model_from_table, model_to_table
from gsstream.noise.model_files import preset_names

RATE = 48_000
HISS = {"kind": "gaussian", "gamma": 1}
CLASS_A = {"impulsive_index": 0.1, "gaussian_ratio": 1, "sigma": 2}
FOLDER = tempfile.TemporaryDirectory()
np.save(f"{FOLDER.name}/hiss.npy", np.random.default_rng(1).standard_normal(50_000))
# For the kinds that hold other models, whose presets are whole twins
TABLES = {
    "filtered": {"source": HISS, "response": [[0, 0], [3000, 10], [RATE / 2, -20]]},
    "modulated": {
        "source": HISS,
        "deviation_db": [3, 2],
        "time_constant": [3e-4, 0.01],
        "cycle": 100,
        "profile_db": [0, 6, -3],
    },
    "array": {"source": HISS, "level_db": [3, 3], "coherence": 0.5},
    "pulses": {"width": "250us", "period": "2ms", "sigma": 10, "background_sigma": 1},
    "extended": {"source": {"kind": "sum", "parts": [HISS], "source_rate": 8000}},
    "pulse-train": {
        **{"shape": [[0, -20], [5000, 0, 30], [20_000, -20]], "width": "1ms", "amplitude": 10},
        **{"period": "2ms", "jitter": "100us", "group": [[0, 0], [5e-4, -3]], "spread_db": 2},
        **{"phase": "random", "background_sigma": 1},
    },
    "recording": {"file": "hiss.npy", "file_rate": 96_000},
    "scenario": {
        "parts": {"calm": HISS, "rough": {"kind": "class-a", **CLASS_A}},
        "steps": [
            {"at": 0, "part": "calm", "over": 0.01},
            {"at": 0.01, "over": 0.02, "gain_db": 2},
            {"at": 0.04, "over": 0.03, "part": "rough", "burst_gain_db": 3},
        ],
        "repeat": 0.0901,
    },
    "tones": {"tones": [[50, 1], [1234.5, 0.5, 90]]},
}


def example(kind):
    """Its first preset, else the middle of its search ranges, else its defaults."""
    if kind in TABLES:
        return model_from_table({"kind": kind, **TABLES[kind]}, folder=Path(FOLDER.name))
    cls, presets = KINDS[kind], sorted(preset_names(), key=lambda name: name != kind)
    if found := next((model for model in map(load_model, presets) if model.kind == kind), None):
        return found
    if cls.search_ranges is None:
        return cls()
    return cls.from_search(**{k: math.sqrt(a * b) for k, (a, b) in cls.search_ranges.items()})


def generator(model, seed=1, dtype="float32"):
    return NoiseGenerator(model, seed=seed, dtype=dtype, rate=RATE)


every_kind = pytest.mark.parametrize("model", [*map(example, KINDS)], ids=[*KINDS])
both_rails = pytest.mark.parametrize("dtype", ["float64", "complex128"])
EXTREMES = {
    "gaussian": {"gamma": 1e60},
    "sas": {"alpha": 0.3, "gamma": 1e60},
    "asgn": {"alpha": 0.3, "gamma": 1e60, "correlation": 0.99 ** np.arange(32)},
    "class-a": {"impulsive_index": 100, "sigma": 1e60},
    "markov-gaussian": {"burst_probability": 1, "stay": 1, "sigma": 1e60},
    "markov-middleton": {"impulsive_index": 100, "stay": 1, "sigma": 1e60},
    "poisson-cluster": {"alpha": 0.3, "gamma_s": 1e60, "cluster_rate": 1, "mean_impulses": 20},
}


@every_kind
def test_it_survives_a_table_and_a_file(model, tmp_path):
    assert model_from_table(model_to_table(model), folder=Path()) == model
    save_model(model, tmp_path / "model.toml")
    assert len({load_model(tmp_path / "model.toml"), model}) == 1


@every_kind
def test_a_bad_value_is_refused_by_name(model):
    for name in model.parameter_names():
        for value in (math.nan, "no such thing", [[[]]]):
            if isinstance(value, str) and name in ("file", "file_channel", "file_format"):
                continue  # Only opening the file tells.
            with pytest.raises(InputError, match=name):
                model.replace(**{name: value})


@every_kind
@both_rails
def test_buffer_sizes_and_checkpoints_do_not_change_the_samples(model, dtype, tmp_path):
    whole = generator(model, 2**64 - 1, dtype).generate(40_000)
    noise, pieces = generator(model, 2**64 - 1, dtype), []
    for size in (0, 1, 2, 3, 32_761, 1, 1, 7231):
        pieces.append(noise.generate(size))
        save_checkpoint(noise, tmp_path / "state")
        noise = NoiseGenerator(load_model("paper"), seed=0, dtype=dtype)
        load_checkpoint(noise, tmp_path / "state")
    assert_array_equal(np.concatenate(pieces), whole)
    assert not np.any((generator(model, 1, dtype).generate(40_000) == whole) & (whole != 0))


@every_kind
def test_scaled_multiplies_the_samples(model):
    plain = generator(model, dtype="float64").generate(1000)
    assert_allclose(generator(model.scaled(4), dtype="float64").generate(1000), 4 * plain, 1e-9)
    assert model.scaled(3).background_power == pytest.approx(9 * model.background_power)


@every_kind
def test_a_change_takes_effect_at_the_next_sample(model):
    noise, unchanged = generator(model), generator(model).generate(201)
    noise.generate(100)
    noise.set_model(model)
    assert_array_equal(noise.generate(100), unchanged[100:200])
    noise.set_model(model.scaled(1000))
    assert noise.generate(1) != unchanged[200]
    assert np.median(np.abs(noise.generate(5000))) > 100 * np.median(np.abs(unchanged))


@every_kind
def test_it_is_injected_at_the_stated_ratio(model):
    injector = Injector(model, seed=1, snr_db=20, signal_power=2, rate=RATE)
    added = injector.process(np.zeros(1000, complex))
    background = model.background_in_band(None, None, RATE, True)
    expected = generator(model, dtype=complex).generate(1000) * 0.1 / background**0.5
    assert_allclose(added, expected, 1e-9)


@every_kind
@pytest.mark.filterwarnings("error")
def test_extreme_values_saturate_and_do_not_poison_the_stream(model):
    usual = np.median(np.abs(generator(model, dtype="complex64").generate(100_000)))
    loud = model.replace(**EXTREMES[model.kind]) if model.kind in EXTREMES else model.scaled(1e50)
    noise = generator(loud, dtype="complex64")
    assert np.isfinite(noise.generate(2000).view("float32")).all()
    assert noise.overflows > 1900
    noise.set_model(model.scaled(1e-30))
    x = noise.generate(100_000)
    assert np.isfinite(x.view("float32")).all()
    assert 0.5 < np.median(np.abs(x[-10_000:])) / usual * 1e30 < 2


@pytest.mark.parametrize(
    "kind", ["asgn", "markov-middleton", "poisson-cluster", "partitioned-markov"]
)
def test_the_first_sample_has_the_stationary_law(kind):
    model = load_model(kind)
    if kind == "partitioned-markov":  # Its rarest state comes first, so a start there would show.
        model = model.replace(sigma=[1e4, 3, 3, 95, 95])
    elif kind != "asgn":  # Long, frequent bursts, so that a start outside them would show.
        slow = {"stay": 0.99, "impulsive_index": 1} if "markov" in kind else {"mean_impulses": 100}
        model = model.replace(**slow)
    first = [NoiseGenerator(model, seed=seed).generate(1)[0] for seed in range(400)]
    later = NoiseGenerator(model, seed=400).generate(500_000)[::500]
    assert stats.ks_2samp(np.abs(first), np.abs(later)).pvalue > 1e-3


def test_a_damaged_state_is_refused():
    noise = NoiseGenerator(load_model("asgn"), seed=1)
    state = noise.get_state()
    state["engine"]["memory"] = np.zeros(3)
    with pytest.raises(InputError, match="memory"):
        noise.set_state(state)
