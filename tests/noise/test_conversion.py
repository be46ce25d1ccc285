"""A model with a source rate, as a receiver at another rate or around a carrier hears it."""

import copy
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.measure.receivers import receiver_error
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.composite.modulated import ModulatedModel
from gsstream.noise.composite.sum import SumModel, at_source_rate
from gsstream.noise.kinds.tones import TonesModel

RATE = 48_000
BURSTS = ModulatedModel(source=load_model("paper"), deviation_db=[6], time_constant=[0.002])
REAL = SumModel(
    parts={
        "bursts": FilteredModel(source=BURSTS, response=[[-9000, -20], [500, 0], [24_000, -20]]),
        "hum": TonesModel(tones=[[1500, 3]]),
    },
    source_rate=RATE,
    source_type="real",
)
COMPLEX = REAL.replace(source_type="complex")


def generator(model, rate, dtype="float64", **more):
    return NoiseGenerator(model, seed=1, dtype=dtype, rate=rate, **more)


def tones(rows, source_type="real"):
    return SumModel(parts=[TonesModel(tones=rows)], source_rate=RATE, source_type=source_type)


def test_at_its_own_rate_or_none_it_is_the_plain_sum():
    plain = generator(SumModel(parts=REAL.parts), RATE).generate(1000)
    assert_array_equal(generator(REAL, RATE).generate(1000), plain)
    assert_array_equal(generator(REAL, None).generate(1000), plain)
    assert_array_equal(
        generator(COMPLEX, RATE).generate(1000),
        generator(COMPLEX, RATE, complex).generate(1000).real,
    )


@pytest.mark.parametrize(
    ("source_type", "up", "down", "center"),
    [
        ("real", 1, 6, None),
        ("real", 147, 160, None),
        ("real", 1, 8, 9000),
        ("complex", 1, 4, -7000),
    ],
)
def test_it_is_the_source_through_scipys_resampler(source_type, up, down, center):
    # No filter, so that the source is the same samples wherever it starts.
    white = load_model("sas").replace(alpha=1.7)
    model = SumModel(parts=[white], source_rate=RATE, source_type=source_type)
    x = generator(model, RATE, "complex128" if source_type == "complex" else float).generate(
        200_000
    )
    if center:
        x = x * np.exp(-2j * np.pi * center / RATE * np.arange(len(x)))
        x *= np.sqrt(2) if source_type == "real" else 1
    expected = signal.resample_poly(x, up, down)
    made = generator(model, RATE * up / down, x.dtype, center=center).generate(len(expected))
    # The two filters differ in their edges, so the waveforms are compared inside the band.
    inner = signal.firwin(101, 0.7)
    ours, theirs = (signal.fftconvolve(y, inner, "valid")[100:-100] for y in (made, expected))
    assert np.std(ours - theirs) < 0.002 * np.std(theirs)
    assert receiver_error(expected, made).mean < 0.3


@pytest.mark.parametrize("rate", [8000, 7999.123, 44_100, 192_000.5])
def test_a_tone_keeps_its_size_and_phase_for_weeks_and_none_aliases(rate):
    outside = [[rate * 0.525, 1], [23_900, 1]] if rate < RATE else []
    noise, start = generator(tones([[1000, 1, 90], *outside]), rate), 10**11
    noise.set_state(noise.get_state() | {"index": start})
    first = float(1000 * start / Fraction(rate) % 1)
    expected = -np.sin(2 * np.pi * (first + 1000 / rate * np.arange(3000)))
    assert_allclose(noise.generate(3000), expected, atol=3e-5)


def test_the_band_around_a_centre_is_judged_at_a_rate_that_comes_late():
    noise = generator(tones([[18_000, 1]]), None, complex, center=60_000)
    with pytest.raises(InputError, match="56,000 Hz to 64,000 Hz"):
        noise.set_rate(8000)
    noise.set_rate(96_000)
    assert_allclose(abs(noise.generate(100)), 0.5**0.5, 1e-4)


def test_baseband_of_a_real_source_has_no_mirror_image(caplog):
    made = generator(tones([[700, 1, 0]]), 8000, complex, center=1000).generate(2000)
    assert_allclose(made, np.exp(-2j * np.pi * 300 / 8000 * np.arange(2000)) / 2**0.5, atol=3e-5)
    assert "-3,000 Hz to 5,000 Hz" in caplog.text
    assert "37.5 % that it does not cover" in caplog.text


@pytest.mark.parametrize(
    ("model", "rate", "dtype", "more"),
    [
        (REAL, 8000, "float32", {"channels": 2}),
        (REAL, 70_001.5, "complex64", {"center": 3000}),
        (COMPLEX, RATE, "float64", {}),
    ],
)
def test_cuts_and_resumes_leave_a_changing_stream_as_it_is(model, rate, dtype, more):
    changes = {9001: model.scaled(2), 9002: model.scaled(3), 9050: model}

    def run(cuts, resume=False):
        noise, pieces = generator(model, rate, dtype, **more), []
        for end in sorted({*cuts, *changes, 20_000}):
            pieces.append(noise.generate(end - noise.index))
            noise.set_model(changes.get(end, noise.model))
            noise = copy.copy(noise) if resume else noise
        return np.concatenate(pieces)

    whole, cuts = run([]), [0, 1, 2, 9003, *range(3, 20_000, 1700)]
    assert_array_equal(run(range(0, 20_000, 61)), whole)
    assert_array_equal(run(cuts, resume=True), whole)


def test_noise_goes_on_after_an_interrupted_call(monkeypatch):
    noise = generator(REAL, 8000)
    fill = noise._engine.fill

    def interrupted(out, index):
        fill(out, index)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(noise._engine, "fill", interrupted)
        with pytest.raises(KeyboardInterrupt):
            noise.generate(50_000)
    after, usual = (np.median(abs(n.generate(20_000))) for n in (noise, generator(REAL, 8000)))
    assert after == pytest.approx(usual, rel=0.1)


def test_a_change_takes_effect_at_its_sample():
    model = at_source_rate(load_model("gaussian"), RATE)
    noise, unchanged = generator(model, 8000), generator(model, 8000).generate(6000)
    noise.generate(5000)
    noise.set_model(model.scaled(1000))
    after = noise.generate(1000)
    assert np.std(after[:10]) > 300 * np.std(unchanged)
    assert_allclose(after[80:], 1000 * unchanged[5080:], 1e-9)


@pytest.mark.parametrize(
    ("source_type", "rate", "dtype", "center"),
    [
        ("real", 8000, float, None),
        ("real", 96_000, complex, None),
        ("real", 8000, complex, 3000),
        ("complex", 16_000, float, None),
        ("complex", 16_000, complex, -5000),
    ],
)
def test_the_background_in_a_band_is_the_power_measured_there(source_type, rate, dtype, center):
    coloured = load_model("asgn").replace(alpha=2, correlation=[1, 0.8, 0.5])
    model = REAL.replace(source_type=source_type, **{"parts.bursts.source": coloured})
    x = generator(model, rate, dtype, center=center).generate(60_000)
    frequencies, powers = signal.periodogram(x, rate, "hann", detrend=False)
    for low, high in [(-rate / 2, 1000), (1000, rate / 2)]:
        inside = powers[(low <= frequencies) & (frequencies <= high)]
        error = np.sqrt(2 * np.sum(inside**2)) / inside.sum()
        measured = inside.sum() * rate / len(x) / (1 + (dtype is complex))
        stated = model.background_in_band(low, high, rate, dtype is complex, center=center)
        assert stated == pytest.approx(measured, rel=0.01 + min(3 * error, 0.05))


@pytest.mark.parametrize(
    ("model", "rate", "dtype", "center", "message"),
    [
        (REAL, 8000, complex, 30_000, "26,000 Hz to 34,000 Hz.*0 Hz to 24,000 Hz.*nothing in"),
        (REAL, 8000, float, 3000, "this stream is real"),
        (REAL, 1, float, None, "10,000 times lower"),
        (BURSTS, 8000, complex, 3000, "--resample"),
    ],
)
def test_an_impossible_stream_is_refused(model, rate, dtype, center, message):
    with pytest.raises(InputError, match=message):
        generator(model, rate, dtype, center=center)
