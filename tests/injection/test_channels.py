"""Injection into several channels, together or one antenna at a time."""

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from gsstream import Injector, InputError, NoiseGenerator, inject, load_model, run_block
from tests.injection.test_injector import in_pieces, power, tone

PAPER = load_model("paper")
COUNT = 5000


def array_noise(dtype, channels=3):
    return NoiseGenerator(PAPER, seed=1, dtype=dtype, channels=channels).generate(COUNT)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_one_gain_follows_the_mean_power_of_the_channels(dtype):
    signal = np.asfortranarray(tone(dtype, COUNT)[:, None] * [1, 0.1, 0])
    per_rail = power(signal) / (2 if dtype == "complex128" else 1)
    gain = np.sqrt(per_rail / 10 / PAPER.background_power)
    assert_allclose(inject(signal, PAPER, seed=1, snr_db=10) - signal, gain * array_noise(dtype))


def test_cuts_and_a_resume_change_nothing():
    signal = tone("complex64", COUNT)[:, None] * np.complex64([1, 2])
    whole = Injector(PAPER, seed=1, snr_db=5).process(signal)
    first, second = Injector(PAPER, seed=1, snr_db=5), Injector(PAPER)
    head = in_pieces(first, signal[:1000], [0, 1, 50])
    second.set_state(first.get_state())
    assert_array_equal(np.concatenate([head, second.process(signal[1000:])]), whole)


def test_clipping_and_bursts_count_rows():
    injector, noise = Injector(PAPER, seed=1, clip=20), array_noise("float32")
    injector.log_bursts(6)
    assert_array_equal(injector.process(np.zeros_like(noise)), noise.clip(-20, 20))
    peaks = np.abs(noise).max(axis=1)
    assert injector.clipped == np.sum(peaks > 20) > 0
    bursts = injector.take_bursts(final=True)
    rows = [row for burst in bursts for row in range(burst.start, burst.start + burst.length)]
    assert rows == np.flatnonzero(peaks > 6 * np.sqrt(PAPER.background_power)).tolist()


def test_each_antenna_gets_its_channel_at_its_own_pace():
    silence = np.zeros(COUNT, np.complex64)
    for antenna, channel in enumerate(array_noise("complex64").T):
        first, second = Injector(PAPER, seed=1, antenna=antenna, antennas=3), Injector(PAPER)
        head = in_pieces(first, silence[:3000], range(7, 3000, 500 + antenna))
        second.set_state(first.get_state())
        assert_array_equal(np.concatenate([head, second.process(silence[3000:])]), channel)


def test_one_column_is_one_channel():
    signal = tone("float32", 100)
    assert_array_equal(
        inject(signal[:, None], PAPER, seed=1), inject(signal, PAPER, seed=1)[:, None], strict=True
    )


@pytest.mark.parametrize(
    ("shape", "settings", "cause"),
    [
        ((2, 1000), {}, r"\(samples, channels\)"),
        ((10, 2), {"antenna": 0, "antennas": 2, "seed": 1}, "one channel"),
        ((10,), {"antenna": 0, "antennas": 2}, "seed"),
        ((10,), {"antenna": 2, "antennas": 2, "seed": 1}, "from 0"),
    ],
)
def test_a_wrong_shape_or_antenna_is_refused(shape, settings, cause):
    with pytest.raises(InputError, match=cause):
        inject(np.ones(shape), PAPER, **settings)


def test_a_stereo_file_stays_stereo(tmp_path):
    signal = tone("float32", COUNT, 0.01)[:, None] * np.float32([1, 0.5])
    soundfile.write(tmp_path / "in.wav", signal, 8000, "FLOAT")
    files = {"input": tmp_path / "in.wav", "output": tmp_path / "out.wav"}
    run_block("injector", **files, channel="all", snr_db=30, seed=1)
    noisy = soundfile.read(files["output"], dtype="float32")[0]
    assert_array_equal(noisy, inject(signal, PAPER, snr_db=30, seed=1))
