"""Independent, stationary items."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from gsstream import (
    InputError,
    ModulatedModel,
    NoiseGenerator,
    PulsesModel,
    SumModel,
    TonesModel,
    load_model,
)
from tests.noise.test_every_kind import RATE, every_kind

HISS = load_model("gaussian")


@every_kind
def test_an_item_depends_only_on_the_seed_and_its_number(model):
    def noise(seed=1):
        return NoiseGenerator(model, seed=seed, rate=RATE, dtype="complex64", channels=2)

    whole, other = noise().batch(5, 20_000), noise()
    before = other.generate(10)
    assert whole.shape == (5, 20_000, 2)
    assert_array_equal(other.batch(2, 20_000, start=2), whole[2:4])
    assert_array_equal(np.concatenate([before, other.generate(10)]), noise().generate(20))
    assert len({item.tobytes() for item in [*whole, *noise(2).batch(1, 20_000)]}) == 6


SLOW = {
    "twin": (load_model("sferics-twin"), {}),
    "twin at baseband": (load_model("sferics-twin"), {"rate": 3000, "center": 6e3, "dtype": "c8"}),
    "GS with lasting regimes": (load_model("paper").replace(gamma_s=12), {}),
    "Markov": (load_model("markov-middleton").replace(stay=0.997, impulsive_index=1), {}),
    "slow gain": (
        ModulatedModel(source=HISS, deviation_db=[6], time_constant=[0.1]),
        {"rate": 8e3},
    ),
}


@pytest.mark.parametrize(("model", "stream"), SLOW.values(), ids=SLOW)
def test_items_are_independent_and_have_the_law_of_the_stream(model, stream):
    def levels(items):
        return np.mean(abs(items) ** 2, axis=1)

    noise = NoiseGenerator(model, seed=2, **stream)
    items, pieces = noise.batch(1024, 128), noise.generate(128 * 4096).reshape(-1, 128)
    limit = 4 / 1023**0.5
    assert abs(stats.spearmanr(levels(items)[1:], levels(items)[:-1])[0]) < limit
    assert stats.spearmanr(levels(pieces)[1:], levels(pieces)[:-1])[0] > limit
    for part in np.s_[:, :4], np.s_[:, -4:], np.s_[:]:
        assert stats.ks_2samp(levels(items[part]), levels(pieces[::16][part])).pvalue > 1e-3


def test_items_have_the_spectrum_of_the_stream():
    noise = NoiseGenerator(load_model("shrimp-twin").replace(**{"parts.bursts": None}), seed=1)
    items, stream = noise.batch(512, 512), noise.generate(512 * 512).reshape(512, 512)
    spectra = (signal.welch(x, nperseg=64)[1].mean(axis=0) for x in (items, stream))
    assert_allclose(*spectra, rtol=0.15)


def test_parts_that_follow_the_mains_share_a_random_phase():
    parts = {
        "hum": TonesModel(tones=[[50, 1, 0]]),
        "pulses": PulsesModel(width="1ms", period="1/50", sigma=1e9),
        "buzz": ModulatedModel(
            source=HISS.scaled(1e-4), cycle=50, profile_db=[0] * 5 + [90] + [0] * 4
        ),
    }
    hum, pulses, buzz = (
        NoiseGenerator(SumModel(parts={name: part}), seed=1, rate=7777).batch(600, 200)
        for name, part in parts.items()
    )
    assert hum[pulses != 0].min() > np.cos(2 * np.pi * 50 * 0.0011)
    assert hum[abs(buzz) > 0.1].max() < -0.8
    assert stats.kstest(np.arccos(hum[:, 0].clip(-1, 1)) / np.pi, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(hum[1:, 0], hum[:-1, 0])[0, 1]) < 4 / 600**0.5


def test_workers_repeat_nothing():
    def load(start):
        return NoiseGenerator(load_model("paper"), seed=7).batch(100, 64, start)

    with ThreadPoolExecutor(3) as pool:
        items = np.concatenate(list(pool.map(load, range(0, 1200, 100))))
    assert len(np.unique(items[:, :4], axis=0)) == 1200


def test_a_batch_follows_a_change_and_refuses_what_has_no_items():
    noise = NoiseGenerator(HISS, seed=1, rate=8000)
    first = noise.batch(2, "1ms")
    noise.set_model(HISS.scaled(2))
    assert_allclose(noise.batch(2, 8), 2 * first)
    assert noise.batch(0, 8).shape == (0, 8)
    with pytest.raises(InputError, match="start must be a whole number"):
        noise.batch(1, 8, start=-1)
    with pytest.raises(InputError, match="does not repeat"):
        NoiseGenerator(load_model("storm").replace(repeat=None)).batch(1, 8)
