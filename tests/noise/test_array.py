"""Several channels: the wrappers that serve every kind, and the `array` kind."""

import copy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.noise.adapters.channels import STRETCH
from gsstream.noise.composite.array import ArrayModel
from gsstream.noise.composite.modulated import ModulatedModel
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.draws import SimpleEngine
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.tones import TonesModel

RATE = 48_000
HISS = GaussianModel(gamma=0.5**0.5)
MATRIX = [[1, -0.6, 0.2], [-0.6, 1, 0.3], [0.2, 0.3, 1]]


def generator(model, channels, dtype="float64", **more):
    return NoiseGenerator(model, seed=1, dtype=dtype, rate=RATE, channels=channels, **more)


def test_a_kind_of_one_channel_gets_independent_ones():
    model = load_model("markov-middleton")
    x = generator(model, 3).generate(50_000)
    assert x.shape == (50_000, 3)
    assert x.flags.c_contiguous
    assert_array_equal(x[:, 0], generator(model, 1).generate(50_000))
    assert_allclose(stats.spearmanr(abs(x[::25])).statistic, np.eye(3), atol=4 / 2000**0.5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("coherence", [MATRIX, 0.7, -0.5])
def test_the_covariance_has_the_levels_and_the_coherence(coherence, dtype):
    model = ArrayModel(source=HISS, coherence=coherence, level_db=[0, 20, -20])
    x = generator(model, 3, dtype).generate(40_000) / [1, 10, 0.1]
    expected = np.where(np.eye(3), 1, coherence) * (2 if dtype is complex else 1)
    assert_allclose(np.cov(x.T), expected, atol=4 * 2 / 40_000**0.5)
    assert model.background_in_band(None, None, RATE, False, channels=2) == pytest.approx(50.5)


@pytest.mark.parametrize("lag", [7, 2.3])
def test_each_channel_has_its_spectrum_and_delay(lag):
    tilt, flat = [[0, 0], [24_000, -12]], [[0, 0]]
    delay = [0, 0, lag / RATE]
    model = ArrayModel(
        source=HISS, response=tilt, responses=[flat, tilt, flat], delay=delay, coherence=1
    )
    x = generator(model, 3).generate(40_000)
    frequencies, cross = signal.csd(x[:, :1], x, RATE, nperseg=1024, axis=0, detrend=False)
    inner = frequencies < 0.47 * RATE
    ratios, frequencies = (cross / cross[:, :1])[inner], frequencies[inner]
    assert_allclose(20 * np.log10(abs(ratios[:, 1])), -frequencies / 2000, atol=0.6)
    assert_allclose(ratios[:, 2], np.exp(-2j * np.pi * frequencies * lag / RATE), atol=0.02)


@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_the_gains_of_two_channels_correlate_by_their_share(share):
    one = TonesModel(tones=[[0, 1, 0]])
    source = ModulatedModel(source=one, deviation_db=[3, 4], time_constant=[1e-5, 2e-4])
    x = generator(ArrayModel(source=source, shared_gain=share), 2, complex).generate(100_000)
    expected = 25 * np.where(np.eye(2), 1, share)
    assert_allclose(np.cov(20 * np.log10(x.real.T)), expected, atol=4 * 25 * (20 / len(x)) ** 0.5)


@dataclass(frozen=True, kw_only=True)
class Unison(GaussianModel):
    """Shares everything, so that it shows at each sample whether the channels are together."""

    kind: ClassVar[str] = "unison"
    makes_channels = shares_bursts = True

    def make_engine(self, sampling):
        return UnisonEngine(self, sampling)


class UnisonEngine(SimpleEngine):
    def sample(self):
        return np.repeat(self.draws.normal(), self.sampling.channels, axis=0)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_channels_burst_together_for_their_share_of_the_time(share):
    noise = generator(ArrayModel(source=Unison(gamma=1), shared_bursts=share), 2)
    x = noise.generate(400 * STRETCH)
    error = (share * (1 - share) / 400) ** 0.5
    assert np.mean(x[:, 0] == x[:, 1]) == pytest.approx(share, abs=3 * error)
    assert stats.kstest(x[::20, 1], "norm").pvalue > 1e-3


def test_a_tone_has_an_amplitude_and_a_phase_for_each_channel():
    model = TonesModel(tones=[[50, [1, 2], [0, 180]], [150, 1, 0]])
    low, high = (np.exp(2j * np.pi * f / RATE * np.arange(2000)) for f in (50, 150))
    expected = np.stack([low + high, high - 2 * low], axis=1)
    assert_allclose(generator(model, 2, complex).generate(2000), expected, atol=1e-12)


def test_cuts_threads_and_resumes_leave_a_changing_array_as_it_is():
    source = ModulatedModel(source=load_model("paper"), deviation_db=[5], time_constant=[1e-3])
    part = ArrayModel(
        source=source,
        responses=[[[0, 0], [24_000, -n]] for n in (0, 10, 20)],
        delay=[0, 1e-4, 2e-3],
        coherence=MATRIX,
        shared_bursts=0.5,
        shared_gain=0.5,
        limit=100,
    )
    model = SumModel(parts={"a": part, "b": TonesModel(tones=[[50, [1, 2, 3]]])})
    changes = {20_001: {"parts.a.coherence": 0.2}, 30_000: {"parts.a.shared_gain": 1}}

    def run(cuts, threads):
        noise, pieces = generator(model, 3, "complex64", threads=threads), []
        for end in sorted({*cuts, *changes, 50_000}):
            pieces.append(noise.generate(end - noise.index))
            noise = copy.copy(noise) if cuts else noise
            noise.set_model(noise.model.replace(**changes.get(end, {})))
        return np.concatenate(pieces)

    assert_array_equal(run([1, 1000, 20_002, 45_000], 2), run([], 1))


@pytest.mark.parametrize(
    ("settings", "channels", "message"),
    [
        ({"level_db": [0, 0]}, 3, r"has 2 channel\(s\), not 3"),
        ({"level_db": [0, 0], "delay": [0]}, 1, "level_db has 2, delay has 1"),
        ({"coherence": -0.6}, 3, "at least -0.5"),
        ({"coherence": [[1, 0.5], [0.4, 1]]}, 2, "symmetric"),
        ({"coherence": [[1, 0.5]]}, 2, "square"),
        ({"delay": [0, 1]}, 2, "32,768 samples"),
        ({}, 65, "from 1 to 64"),
    ],
)
def test_an_impossible_array_is_refused(settings, channels, message):
    with pytest.raises(InputError, match=message):
        generator(ArrayModel(source=HISS, **settings), channels)


def test_a_state_of_other_channels_is_refused():
    with pytest.raises(InputError, match=r"for 2 channel\(s\), not 3"):
        generator(HISS, 3).set_state(generator(HISS, 2).get_state())
