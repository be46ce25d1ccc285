"""Untidy and coloured noise: `fit`, the online method "auto", and fits beside a live stream."""

import json
import threading

import numpy as np
import pytest
import soundfile
from scipy import signal

from gsstream import NoiseGenerator, OnlineEstimator, fit, load_checkpoint, save_checkpoint
from gsstream.estimation.gs.likelihood.selection import InitialFit
from gsstream.estimation.gs.screening import screen
from gsstream.measure.recording import Recording
from gsstream.measure.spans import SPAN
from gsstream.monitor.gs import follower, tracking
from gsstream.notices import WARNING_CODES
from tests.estimation.cases import P2, P5, agrees, noise, online, says, tracker_of
from tests.estimation.likeness import magnitudes

SHARES = np.array([0.5, 0.1, 0.01, 0.001])


def clicks(count=200_000):
    """Impulses that ring over a background of another colour, which no GS model gives."""
    rng = np.random.default_rng(1)
    hits = rng.standard_t(2.5, count) * 20 * (rng.random(count) < 0.004)
    background = signal.lfilter([1, 0.6, 0.3], [1], rng.normal(size=count))
    return signal.lfilter([1], [1, 0.3, 0.4], hits) + background


def worst_db(model, x):
    found = model.marginal.amplitude_exceeded(SHARES, is_complex=np.iscomplexobj(x))
    return np.abs(20 * np.log10(found / np.quantile(magnitudes(x), 1 - SHARES))).max()


@pytest.fixture
def trials(monkeypatch):
    """One entry for each fit that the tracker screens."""
    found = []
    monkeypatch.setattr(tracking, "screen", lambda *given: found.append(given) or screen(*given))
    return found


@pytest.mark.parametrize(
    ("model", "dtype"),
    [
        (P5.replace(correlation=[1]), "complex128"),
        (P5.replace(correlation=0.8 ** np.arange(16), rho=0), "float64"),
        (P5.replace(rho=0.99), "float64"),
    ],
    ids=["white", "order 16", "rare"],
)
def test_gs_noise_passes_the_screening(model, dtype):
    x = noise(model, 40_000, dtype)
    found = screen(InitialFit.of(Recording(lambda: [x]).excerpt, None), None)
    assert not found.rejected
    assert not found.only_colour


def test_auto_is_ecf_on_gs_noise():
    x = noise(P2, 150_000)
    assert online(x, method="auto").to_dict() == online(x, method="ecf").to_dict()


def test_auto_is_true_to_the_tail_with_few_fits_and_resumes(trials, tmp_path):
    x, settings = np.tile(clicks(), 5) + 7, {"method": "auto", "half_life": 400_000}
    whole = online(x, **settings)
    assert (whole.method, len(trials)) == ("apd", 2)
    assert whole.model.order <= 3
    assert whole.offset == pytest.approx(7, abs=0.05)
    assert worst_db(whole.model, x) < 2 < worst_db(whole.model.replace(rho=1), x)
    first, second = OnlineEstimator(**settings), OnlineEstimator(**settings)
    first.update(x[:100_001])
    save_checkpoint(first, tmp_path / "state")
    load_checkpoint(second, tmp_path / "state")
    second.update(x[100_001:])
    assert second.estimate().to_dict() == whole.to_dict()


def test_auto_does_not_take_colour_for_impulses():
    x = signal.lfilter(signal.firwin(24, 0.4), 1, np.random.default_rng(1).normal(size=70_000))
    x += np.random.default_rng(2).normal(0, 0.03, len(x))
    for estimate in online(x, method="auto"), fit(x):
        assert estimate.model.order <= 3
        assert estimate.model.rho > 0.5
        assert "coloured" in estimate.codes
        assert "no_background" not in estimate.codes


def test_auto_changes_its_method_with_the_noise():
    estimator, gs = OnlineEstimator(method="auto", half_life=20_000), noise(P2, 300_000)
    methods = []
    for part in gs[:60_000], clicks(), gs:
        estimator.update(part)
        methods.append((estimate := estimator.estimate()).method)
    assert methods == ["ecf", "apd", "ecf"]
    assert agrees(estimate, P2)


@pytest.mark.parametrize("name", ["rain_underwater_fk02.wav", "vlf_sferics_2ch.flac"])
def test_auto_on_real_recordings(recordings, name):
    x = soundfile.read(recordings / name, always_2d=True)[0][:, 0]
    estimate = online(x, method="auto", half_life=4e6)
    assert worst_db(estimate.model, x) < 2
    assert estimate.model.order <= 3
    assert estimate.model.rho > 0.5


@pytest.mark.parametrize("spans", [4, 8], ids=["all wait", "some are passed over"])
def test_a_live_stream_goes_on_during_a_fit(monkeypatch, spans):
    x, go, best_fit = noise(P2, 8 * SPAN)[: spans * SPAN], threading.Event(), tracking.best_fit
    monkeypatch.setattr(follower, "_MOST_WAITING", 3 * SPAN)
    monkeypatch.setattr(tracking, "best_fit", lambda *a, **k: go.wait(60) and best_fit(*a, **k))
    estimator, resumed = OnlineEstimator(live=True), OnlineEstimator()
    estimator.update(x)  # It would not return if it waited for the fit.
    state, snapshot = estimator.get_state(), estimator.snapshot()
    go.set()
    assert tracker_of(state)["segment"] is None
    resumed.set_state(state)
    found, expected = snapshot.estimate(), online(x[: 4 * SPAN])
    assert found.samples == len(x)
    assert agrees(found, P2)
    assert agrees(resumed.estimate(), P2)
    assert (found.model == expected.model) == (spans == 4)
    assert found.stderr["gamma_g"] == pytest.approx(expected.stderr["gamma_g"], rel=0.2)


@pytest.mark.parametrize("place", ["ends", "middle"])
def test_a_few_long_events_do_not_steer_the_correlation(place):
    x = clicks() + 40
    gain = np.minimum(np.minimum(np.arange(len(x)), np.arange(len(x))[::-1]) / 1000, 1)
    faded = np.roll(gain, 0 if place == "ends" else 77_777) * x
    clean, estimate = fit(x), fit(faded)
    assert estimate.model.correlation[1] == pytest.approx(clean.model.correlation[1], abs=0.1)
    assert ("fades_left_out" in estimate.codes) == (place == "ends")
    assert (estimate.samples, estimate.skipped) == (len(x), 0)
    assert "try_twin" in estimate.codes


def test_a_clipped_tail_is_carried_on_from_below_the_limit():
    x = clicks()
    estimate = fit(np.clip(x, -15, 15))
    assert np.mean(np.abs(x) > 15) > 2 * SHARES[-1]
    assert "clipped" in estimate.codes
    assert estimate.model.marginal.amplitude_exceeded(1e-4) > 2 * 15


def test_a_settling_offset_is_neither_a_tone_nor_noise():
    x = noise(P2, 40_000) + 300 * np.exp(-np.arange(40_000) / 4000)
    estimate = fit(x)
    assert estimate.codes == ("drifting_offset",)
    assert agrees(estimate, P2)
    assert "tone" not in online(x[:8000], method="auto").codes


def test_a_tone_is_named_in_hertz_and_every_warning_has_a_code():
    x = noise(P2, 40_000) + 8 * np.sin(0.25 * np.pi * np.arange(40_000))
    estimate = online(x, method="auto", rate=8000)
    assert says(estimate, "a strong tone at 1 kHz")
    assert len(estimate.to_dict()["codes"]) == len(estimate.warnings)
    assert set(estimate.codes) <= WARNING_CODES.keys()


def test_the_step_of_a_quantiser_survives_rounding_in_print():
    x = np.round(np.random.default_rng(1).normal(0, 0.6, 2000)) * 0.002
    x[::3] -= 1e-9
    assert says(fit(x), "the step is 0.002,")


def test_the_steady_part_that_fit_names_can_be_fitted(command, tmp_path):
    x = NoiseGenerator(P2, seed=1).generate(80_000) / 1e4
    x[:20_000] *= 10
    soundfile.write(tmp_path / "step.wav", x, 8000, "FLOAT")

    def fitted(*options):
        return json.loads(command(f"fit step.wav --json {' '.join(options)}")[1])

    whole = fitted()
    options = whole["warnings"][whole["codes"].index("not_steady")].split()[-4:]
    part = fitted(*options)
    assert options[::2] == ["--start", "-n"]
    assert part["samples"] == round(float(options[-1].removesuffix("s")) * 8000) > 50_000
    assert part["warnings"] == []
    assert part["model"]["gamma_g"] == pytest.approx(2e-4, abs=4 * part["stderr"]["gamma_g"])


def test_ecf_still_takes_a_source_that_can_be_read_only_once():
    once = iter([x := noise(P2, 5000)])
    assert fit(lambda: once, method="ecf") == fit(x, method="ecf")


def test_the_bounded_peaks_of_a_long_loop_do_not_bend_the_curve():
    x = clicks(20_000)
    assert worst_db(online(np.tile(x, 250), method="auto").model, x) < 1.5


@pytest.mark.parametrize(("gain", "offset"), [(30, 0), (1, 50)])
def test_auto_follows_a_fall_in_level_or_offset_within_five_half_lives(gain, offset):
    x, estimator = clicks(), OnlineEstimator(method="auto", half_life=40_000)
    estimator.update(np.r_[gain * x + offset, x])
    assert worst_db(estimator.estimate().model, x) < 2
