"""A twin that follows a stream."""

import numpy as np
import pytest
from scipy import signal

from gsstream import (
    InputError,
    NoiseGenerator,
    OnlineTwin,
    PoissonClusterModel,
    load_checkpoint,
    save_checkpoint,
)
from tests.twin.reference import sorted_error

HALF_LIFE = 50_000
pytestmark = pytest.mark.usefixtures("hurried")


@pytest.fixture(scope="module")
def stream():
    """Loud impulses over an offset, and then coloured noise that is 60 dB quieter."""
    rng = np.random.default_rng(1)
    quiet = signal.lfilter([1e-3], [1, -0.8], rng.normal(size=5 * HALF_LIFE))
    x = np.concatenate((rng.standard_t(2, 140_000) + 0.01, quiet))
    x[1000:1100], x[5000:6000], x[7000] = np.nan, 0, np.inf
    return x


def test_a_change_leaves_no_trace_after_five_half_lives(stream, tmp_path):
    twin = OnlineTwin(8000, HALF_LIFE)
    twin.update(stream[:140_000])
    before = twin.model
    save_checkpoint(twin, tmp_path / "state")
    twin.update(stream[140_000:])
    errors = [
        sorted_error(stream[140_000:], NoiseGenerator(model, seed=1).generate(200_000))[0]
        for model in (twin.model, before)
    ]
    assert errors[0] < 1 < 30 < errors[1]

    resumed = OnlineTwin(8000, HALF_LIFE)
    load_checkpoint(resumed, tmp_path / "state")
    for piece in np.array_split(stream[140_000:], 37):
        resumed.update(piece)
    assert (resumed.model, resumed.index) == (twin.model, twin.index)


def test_the_past_fades_after_a_step_that_is_too_small_to_count_as_a_change():
    half_life, step_db = 16_384, -2.5
    x = np.random.default_rng(2).normal(size=26 * half_life)
    x[20 * half_life :] *= 10 ** (step_db / 20)
    twin = OnlineTwin(8000, half_life)
    twin.update(x)
    twin.finish()
    level_db = 10 * np.log10(NoiseGenerator(twin.model, seed=1).generate(200_000).var())
    # The whole stream has -0.5 dB. A twin is fitted again only when it is 0.7 dB off.
    assert level_db == pytest.approx(step_db, abs=1)


def test_a_short_stream_gets_its_twin_at_the_end_and_silence_gets_none(stream):
    for x, has_model in ((stream[-20_000:], True), (np.zeros(100_000), False)):
        twin = OnlineTwin(8000)
        twin.update(x)
        assert twin.model is None
        twin.finish()
        assert bool(twin.model) is has_model
    with pytest.raises(InputError, match="cannot be mixed"):
        twin.update([1j])


def test_a_tail_heavier_than_cauchys_is_followed():
    x = np.random.default_rng(3).standard_t(0.6, 200_000)
    twin = OnlineTwin(8000)
    twin.update(x)
    twin.finish()
    made = NoiseGenerator(twin.model, seed=1).generate(800_000)
    levels = [np.quantile(np.abs(each), [0.5, 0.99, 0.999]) for each in (made, x)]
    # The last level rests on 200 samples, and so scatters by 1 dB. With α 1 it is 10 dB off.
    assert np.abs(20 * np.log10(levels[0] / levels[1])).max() < 4


def test_rare_clusters_on_a_clean_background_are_followed():
    model = PoissonClusterModel(alpha=3, gamma_g=1, gamma_s=30, cluster_rate=4e-4, mean_impulses=5)
    x = NoiseGenerator(model, seed=1).generate(400_000)
    twin = OnlineTwin(48_000)
    twin.update(x)
    twin.finish()
    # From the usual first guess alone, the error is about 3 dB.
    assert sorted_error(x, NoiseGenerator(twin.model, seed=1).generate(800_000))[0] < 2
