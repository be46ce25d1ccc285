"""The meter against noise whose figures are known."""

import json

import numpy as np
import pytest
from scipy import signal

from gsstream import InputError, NoiseMeter, load_checkpoint, measure_noise, save_checkpoint

RATE = 48_000
COUNT = 480_000
GAUSSIAN_VD = 20 * np.log10(2 / np.sqrt(np.pi))  # 1.049 dB, as in ITU-R P.372


def white(count=COUNT, is_complex=False, seed=1):
    """Gaussian noise of power 1."""
    values = np.random.default_rng(seed).standard_normal((1 + is_complex) * count)
    return values.view(complex) / np.sqrt(2) if is_complex else values


def db(power):
    return 10 * np.log10(power)


def pulsed(is_complex=False):
    """REIN at ten times its length: 1 ms of noise 30 dB over the background, at 100 Hz."""
    gate = np.arange(COUNT) % 480 < 48
    return 0.001 * (white(COUNT, is_complex) + 10**1.5 * gate * white(COUNT, is_complex, seed=2))


@pytest.mark.parametrize(
    ("is_complex", "band", "share"),
    [(False, None, 1), (True, None, 1), (False, "3k:9k", 0.25), (True, "-9k:3k", 0.25)],
)
def test_gaussian_noise_has_its_level_a_flat_spectrum_and_a_rayleigh_apd(is_complex, band, share):
    found = measure_noise(0.1 * white(COUNT, is_complex) + 0.3, rate=RATE, band=band)
    level = -20 + db(share)
    # The narrowest case has 60,000 independent powers, whose mean is good to 0.018 dB.
    assert [found.background_dbfs, found.total_dbfs] == pytest.approx([level] * 2, abs=0.08)
    assert found.vd_db == pytest.approx(GAUSSIAN_VD, abs=0.03)
    rayleigh = level + db(-np.log(found.apd.share[1:6]))
    assert found.apd.level_dbfs[1:6] == pytest.approx(rayleigh, abs=0.3)
    inner = np.array(found.spectrum.background[8:-8])
    assert inner == pytest.approx(-20 - db(RATE if is_complex else RATE / 2), abs=0.8)
    assert (found.bursts.rate, found.bursts.duration, found.mains) == (0, None, None)


@pytest.mark.parametrize("is_complex", [False, True])
def test_pulses_have_their_rate_duration_share_and_cycle(is_complex):
    found = measure_noise(pulsed(is_complex), rate=RATE)
    assert found.background_dbfs == pytest.approx(-60, abs=0.2)
    assert found.total_dbfs == pytest.approx(-60 + db(1 + 100), abs=0.1)
    bursts = found.bursts
    assert [bursts.rate, bursts.duration, bursts.share] == pytest.approx([100, 1e-3, 0.1], rel=0.02)
    assert found.mains.frequency == pytest.approx(100, abs=0.05)


@pytest.mark.parametrize(("is_complex", "longest_dip"), [(False, 16), (True, 8)])
def test_a_burst_ends_only_at_a_dip_of_more_than_8_over_the_bandwidth(is_complex, longest_dip):
    for dip, bursts, length in (longest_dip, 100, longest_dip + 2), (longest_dip + 1, 200, 1):
        x = white(RATE, is_complex)
        x[200::480], x[201 + dip :: 480] = 30, -30
        found = measure_noise(x, rate=RATE).bursts
        assert [found.rate, found.duration * RATE] == pytest.approx([bursts, length], rel=0.02)


@pytest.mark.parametrize(("has_gaps", "bursts"), [(False, 5), (True, 10)])
def test_a_gap_ends_a_burst(has_gaps, bursts):
    x = white(10 * RATE).reshape(10, RATE)
    x[0::2, -4:] = x[1::2, :4] = [30, -30, 30, -30]
    meter = NoiseMeter(rate=RATE)
    for second in x:
        meter.update(second)
        if has_gaps:
            meter.gap()
    assert meter.measurements().bursts.rate * 10 == pytest.approx(bursts, rel=0.02)


def test_vd_and_the_apd_are_those_of_scipys_envelope():
    x = signal.lfilter([1, 0, -1], [1, -1.2, 0.8], np.random.default_rng(3).standard_t(3, COUNT))
    envelope = np.abs(signal.hilbert(x)) / np.sqrt(2)
    found = measure_noise(x)
    assert found.vd_db == pytest.approx(db(np.mean(envelope**2) / envelope.mean() ** 2), abs=0.05)
    expected = 2 * db(np.quantile(envelope, 1 - np.array(found.apd.share[1:6])))
    assert found.apd.level_dbfs[1:6] == pytest.approx(expected, abs=0.15)


def test_background_and_bursts_keep_their_own_spectra():
    gate = np.arange(COUNT) % 2401 < 100
    low, high = ([1], [1, -0.7]), ([1], [1, 0.7])
    x = signal.lfilter(*low, white()) + signal.lfilter(*high, 30 * gate * white(seed=2))
    spectrum = measure_noise(x, rate=RATE).spectrum
    for found, colour, power, error in [
        (spectrum.background, low, 1, 0.7),
        (spectrum.bursts, high, 900 * gate.mean(), 1.5),  # four standard errors of 200 bursts
    ]:
        response = signal.freqz(*colour, worN=spectrum.frequency, fs=RATE)[1]
        expected = db(power * np.abs(response) ** 2 / (RATE / 2))
        assert found[1:-1] == pytest.approx(expected[1:-1], abs=error)


def test_a_band_shuts_out_what_is_60_db_stronger_and_finds_its_own_tone():
    time = np.arange(COUNT) / RATE
    outside = np.sin(2 * np.pi * 50 * time) + np.sin(2 * np.pi * 4000 * time)
    x = 1e-3 * np.sin(2 * np.pi * 1500 * time) + 1e-5 * white() + outside
    found = measure_noise(x, rate=RATE, band=(300, 3400))
    assert found.total_dbfs == pytest.approx(-63.01, abs=0.05)
    assert (found.vd_db, found.bursts.rate) == (pytest.approx(0, abs=0.02), 0)
    peak = found.spectrum.frequency[np.argmax(found.spectrum.background)]
    assert peak == pytest.approx(1500, abs=25)


def test_a_cycle_has_its_depth_across_a_gap_and_hum_is_none():
    time = np.arange(COUNT) / RATE
    x = white() * 10 ** (4 * np.sin(2 * np.pi * 119.7 * time) / 20)
    meter = NoiseMeter(rate=RATE)
    meter.update(x[:400_000])
    meter.gap(1000)
    meter.update(x[401_000:])
    mains = meter.measurements().mains
    assert mains.frequency == pytest.approx(119.7, abs=0.05)
    assert mains.depth_db == pytest.approx(8, abs=0.5)
    assert measure_noise(white() + 10 * np.sin(2 * np.pi * 50 * time), rate=RATE).mains is None


def test_the_past_fades_with_the_half_life():
    meter = NoiseMeter(half_life=98_304)
    meter.update(10 * white(12 * 98_304))
    meter.update(white(3 * 98_304, seed=2))
    found = meter.measurements()
    assert found.total_dbfs == pytest.approx(db(100 / 8 + 7 / 8), abs=0.1)
    assert found.background_dbfs == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize(("is_complex", "band"), [(False, None), (False, "1k:2k"), (True, None)])
def test_cuts_questions_and_a_checkpoint_change_nothing(is_complex, band, tmp_path):
    x = pulsed(is_complex)[:150_000]
    x[[5, 70_000]] = np.nan, np.inf
    whole, first, second = (NoiseMeter(rate=RATE, band=band, half_life=4e4) for _ in range(3))
    whole.update(x)
    pieces = np.split(x, [0, 1, 8, 8, 1000, 70_001, 131_072])
    for piece in pieces[:6]:
        first.update(piece)
        first.measurements()
    save_checkpoint(first, tmp_path / "state")
    load_checkpoint(second, tmp_path / "state")
    for piece in pieces[6:]:
        second.update(piece)
    assert second.measurements() == whole.measurements()
    assert whole.measurements().vd_db > 1.5
    with pytest.raises(InputError, match="another rate or band"):
        load_checkpoint(NoiseMeter(rate=8000), tmp_path / "state")


@pytest.mark.parametrize(
    ("samples", "total"),
    [
        ([], None),
        (np.full(30_000, np.nan), None),
        (np.full(30_000, 0.1), None),
        (np.resize([1e300, -1e300], 30_000), 600),
        (np.resize(np.array([-32768, 32767], np.int16), 100), 90.31),
    ],
    ids=["empty", "nan", "constant", "huge", "integers"],
)
def test_odd_input_gives_strict_json(samples, total):
    found = measure_noise(samples, rate=RATE)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["total_dbfs"] == total


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"band": "1k:2k"}, "needs the sample rate"),
        ({"band": "-1k:2k", "rate": RATE}, "outside 0:24000"),
        ({"band": "1000:1001", "rate": RATE}, "at least"),
    ],
)
def test_a_band_that_does_not_suit_the_stream_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        measure_noise(white(100), **settings)


@pytest.mark.parametrize("share", [0.4, 0.62, 0.85])
def test_dropouts_that_are_filled_with_zeros_are_left_out(share):
    x = 0.01 * white() + 0.002
    x[np.arange(COUNT) % 100_000 < share * 100_000] = 0
    found = measure_noise(x, rate=RATE)
    assert [found.background_dbfs, found.total_dbfs] == pytest.approx([-40, -40], abs=0.1)
    assert (found.vd_db, found.bursts.rate) == (pytest.approx(GAUSSIAN_VD, abs=0.05), 0)


def test_pulses_with_nothing_between_them_are_bursts():
    x = white() * (np.arange(COUNT) % 480 < 5)
    found = measure_noise(x, rate=RATE)
    assert (found.background_dbfs, found.bursts.rate) == (None, pytest.approx(100))
    assert found.total_dbfs == pytest.approx(db(np.mean(x**2)), abs=0.01)
