"""The suppressor as a stream: aligned, the same at any buffer size, and exact after a resume."""

import logging

import numpy as np
import pytest

from gsstream import (
    InputError,
    NoiseGenerator,
    Suppressor,
    load_checkpoint,
    load_model,
    save_checkpoint,
    suppress,
)
from gsstream.suppression import audit, chain, engine, wiener


def site(dtype="complex64", channels=1, length=40_000):
    """Sferics beside a carrier that is keyed, so that every stage has work."""
    model = load_model("sferics-twin")
    x = NoiseGenerator(model, seed=1, dtype=dtype, rate=20_000, channels=channels).generate(length)
    time = np.arange(length)
    return (x.T + np.cos(0.7 * time) * (time // 9000 % 2)).T.astype(dtype)


def pieces(x, seed, count=60):
    cuts = np.random.default_rng(seed).integers(0, len(x), count)
    return np.split(x, np.sort([*cuts, 1, 1, 2, 256]))


@pytest.mark.parametrize(
    ("dtype", "channels", "delay"),
    [("complex64", 1, None), ("float32", 2, 768), ("float64", 1, 384), ("complex128", 3, None)],
)
def test_any_buffers_and_a_resume_give_the_same_bits(dtype, channels, delay, tmp_path):
    x, whole = site(dtype, channels), Suppressor(delay=delay)
    expected = whole.process(x)
    assert expected.dtype == x.dtype
    assert whole.status()["removed_share"] > 0
    outputs, variances, suppressor = [], [], Suppressor(delay=delay)
    for number, piece in enumerate(pieces(x, channels)):
        outputs.append(suppressor.process(piece))
        variances.append(suppressor.variance)
        if number % 16 == 5:
            save_checkpoint(suppressor, tmp_path / "state")
            suppressor = Suppressor()
            load_checkpoint(suppressor, tmp_path / "state")
    np.testing.assert_array_equal(np.concatenate(outputs), expected)
    np.testing.assert_array_equal(np.concatenate(variances), whole.variance)
    assert suppressor.status() == whole.status()


@pytest.mark.parametrize(
    ("allowed", "delay"), [(None, 1536), (10**6, 1536), (1535, 768), ("10ms", 384)]
)
def test_switched_off_it_is_a_delay_and_goes_on_learning(allowed, delay):
    x, suppressor = site(), Suppressor(rate=48_000, delay=allowed, enabled=False)
    assert suppressor.delay == delay
    off = suppressor.process(x[:20_001])
    assert off.tobytes() == bytes(8 * delay) + x[: 20_001 - delay].tobytes()
    assert suppressor.status()["acted_share"] == suppressor.status()["removed_share"] == 0
    suppressor.enabled = True
    rest = np.concatenate([suppressor.process(x[20_001:]), suppressor.flush()])
    np.testing.assert_array_equal(rest, suppress(x, delay=delay)[20_001 - delay :])


@pytest.mark.parametrize("length", [0, 1, 300])
def test_a_short_array_comes_back_whole(length):
    x = np.random.default_rng(1).standard_normal(length)
    cleaned, variance = suppress(x, variance=True)
    assert cleaned.shape == variance.shape == x.shape
    np.testing.assert_allclose(cleaned, x, atol=0.5)


@pytest.mark.parametrize("scale", [1e-9, 1e8])
def test_the_level_does_not_matter(scale):
    x = site("float32")
    error = suppress(x * scale) / scale - suppress(x)
    assert np.sum(error[4000:] ** 2) < 1e-3 * np.sum((x - suppress(x)) ** 2)


def test_integers_stay_integers():
    x = np.rint(site("float64") * 3000).astype(np.int16)
    cleaned = suppress(x)
    assert cleaned.dtype == np.int16
    np.testing.assert_array_equal(cleaned, np.rint(suppress(x.astype(np.float32))))


def test_bad_samples_and_silence_spoil_nothing_else():
    x = np.random.default_rng(1).standard_normal(40_000)
    x[[5000, 6000, 7000]], x[10_000:20_000], x[30_000] = (np.nan, np.inf, 1e300), 0, 100
    cleaned, variance = suppress(x, variance=True)
    np.testing.assert_array_equal(np.flatnonzero(~np.isfinite(cleaned)), [5000, 6000])
    assert np.isfinite(variance).all()
    assert not cleaned[10_000:20_000].any()
    assert abs(cleaned[30_000]) < 5
    assert np.mean(cleaned[20_000:] == x[20_000:]) > 0.99


def test_the_status_is_what_a_comparison_of_input_and_output_shows():
    x, suppressor = site(), Suppressor()
    x -= np.cos(0.7 * np.arange(len(x))) * (np.arange(len(x)) // 9000 % 2)
    y = np.concatenate([suppressor.process(x), suppressor.flush()])[suppressor.delay :]
    status = suppressor.status()
    assert status["removed_share"] == pytest.approx(1 - np.vdot(y, y) / np.vdot(x, x), abs=1e-3)
    changed = abs(y - x) / np.median(abs(x))
    assert np.mean(changed > 0.3) < status["acted_share"] < np.mean(changed > 0)


def test_it_warns_once_when_it_removes_most_of_the_power(caplog):
    x = np.random.default_rng(1).standard_normal(100_000)
    with caplog.at_level(logging.WARNING):
        suppress(x)
        assert not caplog.text
        x[::500] = 100
        suppress(x)
    assert caplog.text.count("removing most of the stream's power") == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Suppressor(delay=100), "at least 384 samples"),
        (lambda: Suppressor(delay="20ms"), "rate"),
        (lambda: Suppressor(rate=-1), "sample rate"),
        (lambda: suppress(np.zeros((4, 1000))), "at most 64 channels"),
        (lambda: suppress(3.0), "shape"),
        (lambda: suppress(["a"]), "must be of integers"),
        (lambda: Suppressor().set_state({}), "not a suppressor's state"),
        (lambda: list(map(Suppressor().process, [np.ones(9), np.ones((9, 2))])), "keeps its chan"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_other_process_compiles_the_very_kernels_that_are_needed():
    kernels = chain._run, wiener._estimate, wiener._colour, audit._audit
    suppress(site())
    engine.compile_last_stages()
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 4
