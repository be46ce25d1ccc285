import numpy as np
import pytest

from gsstream import GSModel, Injector, InputError, NoiseGenerator, inject, load_model
from gsstream.measure.bursts import find_bursts

PAPER = load_model("paper")
GAUSSIAN = PAPER.replace(rho=1)
COUNT = 200_000


def tone(dtype, count=COUNT, amplitude=3.0):
    wave = amplitude * np.exp(0.3j * np.arange(count))
    return (wave if np.dtype(dtype).kind == "c" else wave.real).astype(dtype)


def power(samples):
    return np.mean(np.abs(samples.astype(complex)) ** 2)


def in_pieces(injector, signal, cuts):
    return np.concatenate([injector.process(piece) for piece in np.split(signal, cuts)])


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_without_a_ratio_the_models_own_noise_is_added(dtype):
    signal = tone(dtype, 5000)
    noise = NoiseGenerator(PAPER, seed=1, dtype=dtype).generate(5000)
    assert np.array_equal(Injector(PAPER, seed=1).process(signal), signal + noise)


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_the_snr_asked_for_is_measured_back(dtype, stated):
    signal = tone(dtype)
    injector = Injector(GAUSSIAN, seed=1, snr_db=7, signal_power=power(signal) if stated else None)
    ratio = power(signal) / power(injector.process(signal) - signal)
    # Four standard errors are 0.05 dB, so a slip of 3 dB between real and complex cannot pass.
    assert ratio == pytest.approx(10**0.7, rel=4 * np.sqrt(2 / COUNT))


@pytest.mark.parametrize("alpha", [0.3, 1.2, 5, 1000])
@pytest.mark.parametrize("signal_power", [1e-12, 1, 1e9])
def test_the_gsnr_follows_its_definition(alpha, signal_power):
    injector = Injector(PAPER.replace(alpha=alpha), seed=1, gsnr_db=10, signal_power=signal_power)
    injector.process(np.zeros(1, np.complex64))
    gamma = 2 * injector.gain
    assert (signal_power / 2) / (2 * (gamma**2 + gamma**alpha)) == pytest.approx(10, rel=1e-8)


@pytest.mark.parametrize("idle_level", [0, 1e-3])
def test_idle_time_does_not_dilute_the_power_and_gets_noise_too(idle_level):
    active = np.arange(COUNT) % 20_000 < 2000
    signal = np.where(active, tone("complex64"), tone("complex64", amplitude=idle_level))
    injector = Injector(GAUSSIAN, seed=1, snr_db=10)
    noise = in_pieces(injector, signal, range(500, COUNT, 500)) - signal
    # Each burst has two frames of 32 samples that may be partly idle.
    assert injector.measured_power == pytest.approx(9, rel=64 / 2000)
    assert power(noise[~active]) == pytest.approx(0.9, rel=64 / 2000 + 4 / np.sqrt(COUNT))


def test_a_whole_array_has_its_level_from_the_first_sample():
    signal = np.concatenate([np.zeros(COUNT, np.float32), tone("float32")])
    noise = inject(signal, GAUSSIAN, seed=1, snr_db=0)[:COUNT]
    assert power(noise) == pytest.approx(4.5, rel=4 * np.sqrt(2 / COUNT))


def test_the_result_does_not_depend_on_the_message_size():
    signal = tone("complex64", 30_000) * np.linspace(0, 1, 30_000, dtype=np.float32)
    whole = Injector(PAPER, seed=1, gsnr_db=3).process(signal)
    cut = in_pieces(Injector(PAPER, seed=1, gsnr_db=3), signal, [0, 1, 2, 33, 33, 160, 9000])
    assert np.array_equal(whole, cut)


def test_off_is_bit_exact_and_keeps_the_noise_in_step():
    odd = np.float32([-0.0, np.nan, np.inf, 1e-45, 5])
    injector = Injector(PAPER, seed=1, clip=1, enabled=False)
    assert injector.process(odd).tobytes() == odd.tobytes()
    injector.set_level(enabled=True, clip=None)
    expected = NoiseGenerator(PAPER, seed=1).generate(15)[5:]
    assert np.array_equal(injector.process(np.zeros(10, np.float32)), expected)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16"])
def test_integers_saturate_and_are_counted(dtype):
    limits, injector = np.iinfo(dtype), Injector(PAPER, seed=1)
    signal = np.full(COUNT, limits.max - 20, dtype)
    exact = np.rint(signal + NoiseGenerator(PAPER, seed=1).generate(COUNT))
    noisy = injector.process(signal)
    assert noisy.dtype == dtype
    assert np.array_equal(noisy, np.clip(exact, limits.min, limits.max))
    assert injector.clipped == np.count_nonzero(noisy != exact) > 0


def test_clip_limits_each_rail_and_counts_samples():
    injector = Injector(PAPER, seed=1, clip=10)
    noise = NoiseGenerator(PAPER, seed=1, dtype="complex64").generate(COUNT)
    noisy = injector.process(np.zeros(COUNT, np.complex64))
    assert np.array_equal(noisy.view(np.float32), np.clip(noise.view(np.float32), -10, 10))
    assert injector.clipped == np.count_nonzero(noisy != noise) > 0


def test_noise_too_loud_for_the_type_stays_finite_and_is_counted():
    loud = GSModel(alpha=0.3, gamma_g=1, gamma_s=1, rho=0)
    injector = Injector(loud, seed=1, snr_db=-200, signal_power=1e40)
    assert np.isfinite(injector.process(np.zeros(COUNT, np.float32))).all()
    assert injector.clipped > 0


def test_the_burst_log_lines_up_with_the_noise():
    signal, injector = tone("float32"), Injector(PAPER, seed=1)
    injector.log_bursts(6, index=1000)
    in_pieces(injector, signal, range(777, COUNT, 777))
    expected = find_bursts(NoiseGenerator(PAPER, seed=1).generate(COUNT), 6 * np.sqrt(8))
    logged = [(burst.start - 1000, burst.length) for burst in injector.take_bursts(final=True)]
    assert logged == list(zip(expected.start, expected.length, strict=True))


@pytest.mark.parametrize(
    "change",
    [{"snr_db": 1, "gsnr_db": 1}, {"clip": 0}, {"enabled": 1}, {"snr": 3}, {"snr_db": 1e9}],
)
def test_a_bad_level_changes_nothing(change):
    injector = Injector(PAPER, snr_db=5)
    before = injector.level
    with pytest.raises(InputError, match=next(iter(change))):
        injector.set_level(**change)
    assert injector.level == before
