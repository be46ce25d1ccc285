"""What the suppressor gains in bursts, and that it leaves signals alone."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.suppression import RECORDINGS, scenes
from gsstream import suppress
from tests.suppression.measure import CASES, Scene
from tests.suppression.signals import MODEMS, on_the_air

LENGTH, BAND = 60_000, (0.1, 0.22)
TIME = np.arange(LENGTH)


def gaussian(seed=1, is_complex=False, channels=None):
    rails = np.random.default_rng(seed).normal(size=(2, LENGTH, *filter(None, [channels])))
    return (rails[0] + 1j * rails[1]) / np.sqrt(2) if is_complex else rails[0]


def bursts(length, seed=2, share=0.05):
    """Where they are."""
    starts = np.random.default_rng(seed).random(LENGTH) < share / length
    return np.convolve(starts, np.ones(length))[:LENGTH] > 0


def gains_db(noise, **settings):
    made = (Scene(noise, BAND, case) for case in CASES)
    return [scene.gain_db(suppress(scene.received, **settings)) for scene in made]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("length", [1, 20, 150])
def test_it_nears_a_blanker_that_knows_the_bursts_and_keeps_that_beside_a_station(
    length, is_complex
):
    where = bursts(length)
    noise = gaussian(1, is_complex) * np.where(where, 20, 1)
    scene = Scene(noise, BAND, "weak")
    weak, carrier, neighbour, strong = gains_db(noise)
    assert weak > scene.gain_db(scene.received * ~where) - 1.5
    assert weak > max(scene.classical_gains_db()) - 0.6
    assert min(carrier, neighbour) > weak - 2.5
    assert strong > max(Scene(noise, BAND, "strong").classical_gains_db()) - 0.5


@pytest.mark.parametrize("delay", [768, 384])
def test_short_bursts_need_little_delay(delay):
    noise = gaussian() * np.where(bursts(20), 20, 1)
    assert gains_db(noise, delay=delay) == pytest.approx(gains_db(noise), abs=1.5)


def test_bursts_that_repeat_are_no_comb_of_tones():
    pulse = 20 * gaussian(3)[:200] * (TIME[:200] < 40)
    assert min(gains_db(gaussian() + np.resize(pulse, LENGTH))[:3]) > 12


def test_ringing_bursts_are_not_spread_into_a_quiet_band():
    impulses = 300 * gaussian(3) * bursts(1, share=0.003)
    ringing = signal.lfilter([1], np.poly(0.95 * np.exp([2.5j, -2.5j])).real, impulses)
    weak, *_, strong = gains_db(gaussian() + ringing)
    assert weak > 10
    assert strong > 2


def test_among_short_bursts_a_long_ragged_one_is_removed_too():
    size = np.where(bursts(20), 10.0, 1)
    size[40_000:41_500] = 10 ** np.random.default_rng(1).uniform(1, 2.5, 15).repeat(100)
    assert np.var(suppress(gaussian() * size)[40_000:41_500]) < 2


def test_it_follows_a_change_of_level_and_of_the_bursts():
    later = TIME > LENGTH // 2
    noise = gaussian() * np.where(later, 100, 1) * np.where(bursts(20) & later, 20, 1)
    cleaned = suppress(noise)
    assert np.var(cleaned[35_000:]) == pytest.approx(100**2, rel=0.15)
    np.testing.assert_array_equal(cleaned[:29_000], noise[:29_000])


@pytest.mark.parametrize("is_complex", [False, True])
def test_gaussian_noise_of_any_colour_costs_nothing(is_complex):
    white = gaussian(1, is_complex)
    for noise in white, signal.lfilter([1], [1, -0.99], white), np.convolve(white, [1] * 3, "same"):
        assert gains_db(noise) == pytest.approx([0] * 4, abs=0.05)


def test_other_channels_show_a_burst_that_is_faint_in_one():
    where = bursts(4)
    x = gaussian(channels=3) * np.where(where[:, None], [2.5, 20, 20], 1)
    together, alone = suppress(x)[:, 0], suppress(x[:, 0])
    assert np.var(together[where]) < 0.5 * np.var(alone[where])
    x[:, 0] = gaussian(5)
    assert np.var(suppress(x)[:, 0] - x[:, 0]) < 1e-3


def test_the_variance_is_the_background_and_rises_where_a_signal_was_lost():
    assert np.median(suppress(3 * gaussian(), variance=True)[1]) == pytest.approx(9, rel=0.25)
    where, sent = bursts(50), 4 * signal.lfilter(*signal.butter(6, 0.3), gaussian(7))
    cleaned, variance = suppress(sent + gaussian() * np.where(where, 100, 1), variance=True)
    for part in where, ~where:
        assert variance[part].mean() == pytest.approx(np.var((cleaned - sent)[part]), rel=0.4)
    assert variance[where].mean() > 3 * np.median(variance)


@pytest.mark.parametrize("name", MODEMS)
def test_a_real_modem_that_keys_or_fades_is_left_alone(name):
    if not (transmission := MODEMS[name]()):
        pytest.skip(f"{name} is not installed")
    for snr_db, fading in np.ndindex(5, 2):
        sent, noise = on_the_air(*transmission, 10 * snr_db, fading)
        change = suppress(sent + noise) - (sent + noise)
        # Far under the noise where errors happen, and 35 dB under the signal where they do not.
        assert np.var(change) < max(0.01, 3e-4 * np.var(sent))
        is_on = np.convolve(sent != 0, np.ones(400))[: len(sent)] > 0
        for start in np.flatnonzero(np.diff(is_on.astype(int)) > 0):
            assert not change[start - 200 : start + 200].any()


@pytest.mark.parametrize(
    "sent",
    [
        np.cos(0.4 * TIME) * (TIME // 720 % 2),
        np.exp(1j * np.cumsum(0.4 + 0.1 * np.sign(gaussian(3)[:240]).repeat(250))),
        np.sign(gaussian(3)[: LENGTH // 8]).repeat(8),
        gaussian(3, True) * (TIME % 3000 < 400),
    ],
    ids=["Morse", "FSK", "BPSK", "short packets"],
)
def test_the_clicks_of_a_strong_signal_are_its_own(sent):
    x = 30 * sent + gaussian(1, np.iscomplexobj(sent))
    assert np.var(suppress(x) - x) < 0.05


# For a weak signal and for a strong one, a little under what was measured.
LEAST_GAINS = [(9, 1), (2.7, 0.6), (4, 1), (15, 9), (8.5, 3), (9, 0.5), (1, 0)]


@pytest.mark.parametrize(("name", "least"), list(zip(RECORDINGS, LEAST_GAINS, strict=False)))
def test_real_noise(recordings, name, least):
    made = (next(scenes(name, case, [0])) for case in ("weak", "neighbour", "strong"))
    weak, neighbour, strong = (scene.gain_db(suppress(scene.received)) for scene in made)
    assert weak > least[0]
    assert neighbour > weak - 2.5
    assert strong > least[1]
