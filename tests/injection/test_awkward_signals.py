"""Signals and noise files whose level is easily mistaken get the right one, or a warning."""

import numpy as np
import pytest
import soundfile

from gsstream import Injector, InputError, fit, inject, load_model
from gsstream.measure.levels import quantisation_notices
from gsstream.noise.kinds.recording.model import RecordingModel
from tests.injection.test_injector import in_pieces

GAUSSIAN = load_model("gaussian")
NOISE = np.random.default_rng(1).standard_normal(100_000)
TONE = np.sin(0.3 * np.arange(100_000))


@pytest.mark.parametrize("floor", [0, 1e-9, 1e-4, 0.03])
@pytest.mark.parametrize(("width", "period"), [(1, 101), (2, 21), (8, 333), (32, 1001), (100, 997)])
def test_a_pulsed_signal_has_the_power_of_its_pulses_over_any_floor(width, period, floor):
    signal = floor * NOISE + ((np.arange(len(NOISE)) + 50) % period < width)
    readings = set()
    for cuts in ([], range(7, 20_000, 45)):
        injector = Injector(GAUSSIAN)
        injector.measure(np.split(signal, cuts))
        readings.add(injector.measured_power)
    assert [10 * np.log10(power) for power in readings] == [pytest.approx(0, abs=0.5)]


@pytest.mark.parametrize("period", [20, 64, 128, 300])
def test_zero_crossings_are_not_idle_time(period):
    signal, injector = np.sin(2 * np.pi * (np.arange(96_000) + 0.3) / period), Injector(GAUSSIAN)
    injector.measure([signal])
    assert injector.measured_power == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(("stated", "floor_db"), [(None, -24), (0.5, -24), (None, -3)])
def test_noise_that_jumps_at_the_first_packet_is_warned_of(caplog, stated, floor_db):
    signal = 10 ** (floor_db / 20) * NOISE * 0.5**0.5 + TONE * (np.arange(len(TONE)) > 50_000)
    injector = Injector(GAUSSIAN, seed=1, snr_db=20, signal_power=stated)
    in_pieces(injector, signal, range(500, len(signal), 500))
    assert ("rose by 24 dB near sample 50," in caplog.text) == (not stated and floor_db < -10)
    assert len(caplog.records) <= 1


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("signal", "warned"),
    [
        (1.65 + 0.1 * TONE, True),
        (np.stack([1 + 0.1 * TONE, -1 + 0.1j * TONE], axis=1), True),
        (0.3 + TONE, False),
        (np.sin(2 * np.pi * np.arange(100_000) / 50_000 + 1), False),
        (np.ones(100_000), False),
    ],
)
def test_an_offset_that_is_most_of_the_power_is_warned_of(caplog, live, signal, warned):
    injector = Injector(GAUSSIAN, seed=1, snr_db=20)
    if not live:
        injector.measure([signal])
    in_pieces(injector, signal, range(1000, len(signal), 1000))
    assert ("DC offset" in caplog.text) == warned


@pytest.mark.parametrize(("tail_steps", "warned"), [(0.5, True), (0, False), (1500, False)])
def test_a_background_that_is_only_dither_is_warned_of(tmp_path, caplog, tail_steps, warned):
    steps = NOISE[:40_000] * np.repeat([1500, tail_steps], [16_000, 24_000])
    soundfile.write(tmp_path / "noise.wav", np.rint(steps).astype(np.int16), 8000)
    inject(TONE[:1000], RecordingModel(file=tmp_path / "noise.wav", gain=9), snr_db=10, rate=8000)
    assert ("only dither" in caplog.text) == warned


def test_a_batch_gets_a_hint(caplog):
    inject(TONE[:400].reshape(-1, 4), GAUSSIAN, snr_db=10)
    assert not caplog.text
    inject(TONE[:6400].reshape(-1, 64), GAUSSIAN, snr_db=10)
    assert "100 samples of 64 channels" in caplog.text
    with pytest.raises(InputError, match="for a batch"):
        inject(TONE[:6400].reshape(-1, 128), GAUSSIAN, snr_db=10)


@pytest.mark.parametrize(("steps", "is_coarse"), [(1, True), (2.5, False), (3, False)])
def test_a_floor_of_three_steps_is_not_coarse(steps, is_coarse):
    assert bool(quantisation_notices(np.rint(steps * NOISE) / 128)) == is_coarse


def test_the_steps_of_a_healthy_floor_are_no_misfit():
    assert "poor_fit" not in fit(np.rint(3 * NOISE) / 128, method="ml").codes
