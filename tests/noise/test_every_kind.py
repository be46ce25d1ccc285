import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gsstream.errors import InputError
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.model_files import load_model
from gsstream.noise.tables import KINDS

OTHER_KINDS = [kind for kind in KINDS if kind != "gs"]
every_kind = pytest.mark.parametrize("model", [*map(load_model, OTHER_KINDS)], ids=OTHER_KINDS)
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
@both_rails
def test_buffer_sizes_and_checkpoints_do_not_change_the_samples(model, dtype):
    whole = NoiseGenerator(model, seed=2**64 - 1, dtype=dtype).generate(40_000)
    noise, pieces = NoiseGenerator(model, seed=2**64 - 1, dtype=dtype), []
    for size in (0, 1, 2, 3, 32_761, 1, 1, 7231):
        pieces.append(noise.generate(size))
        state, noise = noise.get_state(), NoiseGenerator(model, seed=0, dtype=dtype)
        noise.set_state(state)
    assert_array_equal(np.concatenate(pieces), whole)
    assert not np.any(NoiseGenerator(model, seed=1, dtype=dtype).generate(40_000) == whole)


@every_kind
def test_scaled_multiplies_the_samples(model):
    plain = NoiseGenerator(model, seed=1, dtype="float64").generate(1000)
    scaled = NoiseGenerator(model.scaled(4), seed=1, dtype="float64").generate(1000)
    assert_allclose(scaled, 4 * plain, rtol=1e-9)


@every_kind
def test_a_change_takes_effect_at_the_next_sample(model):
    noise, unchanged = NoiseGenerator(model, seed=1), NoiseGenerator(model, seed=1).generate(201)
    noise.generate(100)
    noise.set_model(model)
    assert_array_equal(noise.generate(100), unchanged[100:200])
    noise.set_model(model.scaled(1000))
    assert noise.generate(1) != unchanged[200]
    assert np.median(np.abs(noise.generate(5000))) > 100 * np.median(np.abs(unchanged))


@every_kind
@pytest.mark.filterwarnings("error")
def test_extreme_values_saturate_and_do_not_poison_the_stream(model):
    noise = NoiseGenerator(model.replace(**EXTREMES[model.kind]), seed=1, dtype="complex64")
    assert np.isfinite(noise.generate(2000).view("float32")).all()
    assert noise.overflows > 1900
    noise.set_model(model.scaled(1e-30))
    x = noise.generate(100_000)
    assert np.isfinite(x.view("float32")).all()
    assert 1e-30 < np.median(np.abs(x[-10_000:])) < 1e-29


@pytest.mark.parametrize("kind", ["asgn", "markov-middleton", "poisson-cluster"])
def test_the_first_sample_has_the_stationary_law(kind):
    model = load_model(kind)
    if kind != "asgn":  # Long, frequent bursts, so that a start outside them would show.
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
