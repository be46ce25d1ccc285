"""The comparison of models on a recording."""

import json
import logging
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.cli.commands.compare import _parameters
from gsstream.estimation.search.fit import Target
from gsstream.estimation.search.optimiser import minimise, score
from gsstream.estimation.search.space import SearchSpace, burst_correlation, fittable_kinds
from gsstream.measure.comparison import Profile, distances
from gsstream.measure.receivers import receiver_error
from gsstream.noise.base import KINDS, model_to_table
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.model_files import load_model_file
from gsstream.studies.compare import ranking
from gsstream.studies.compare.ranking import compare


def noise(preset, count=100_000):
    return NoiseGenerator(load_model(preset), seed=1).generate(count)


def test_distances_are_in_decibels():
    x = noise("sas")
    louder = distances(Profile.of(x, 8), Profile.of(2 * x, 16))
    slower = distances(Profile.of(x, 8), Profile.of(np.repeat(x, 2), 8))
    assert louder == pytest.approx((20 * np.log10(2), 0, 0))
    assert slower == pytest.approx((0, 10 * np.log10(2), 10 * np.log10(2)))


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_the_search_measures_without_sorting_what_the_ranking_does(dtype):
    recorded, other = (
        NoiseGenerator(load_model(preset), seed=1, dtype=dtype).generate(100_000)
        for preset in ("paper", "markov-gaussian")
    )
    target = Target(recorded, None, None)
    gain, errors = target.match(other)
    # A bin of the histogram is 0.4 dB wide, and a quantile is interpolated within it.
    assert gain * np.median(abs(other)) == pytest.approx(np.median(abs(target.samples)), rel=0.002)
    exact = distances(target.profile, Profile.of(gain * other, target.profile.threshold))
    assert [abs(group).mean() for group in errors] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_optimiser_follows_a_narrow_noisy_valley_to_the_deeper_of_two_basins(seed):
    def errors(point, seed, samples):
        x, y, z = point
        valley = 40 * (y - x * x)
        basins = [20 * (x - 0.25) * (x - 0.8), 1.5 * (x - 0.8)]
        exact = [np.array([valley]), np.array(basins), np.array([10 * (z - 1.2)])]
        rng = np.random.default_rng(seed)
        return [group + rng.normal(0, 30 / samples**0.5, len(group)) for group in exact]

    assert score([np.array([-1.0]), np.array([2, -4.0])]) == 2
    found = minimise(errors, 3, np.random.default_rng(seed))
    assert found == pytest.approx([0.8, 0.64, 1], abs=0.02)


def test_the_twin_is_ranked_and_every_model_has_a_receiver_error():
    # Coloured noise, whose spectrum only the twin can follow.
    x = np.convolve(noise("markov-gaussian", 40_000), [1, 1.6, 1], "same")
    result = compare(x, ["twin", "gaussian"], rate=8000)
    twin, white = result.ranking
    assert (twin.name, twin.model.source_rate) == ("twin", 8000)
    assert 3 * twin.receiver_error.mean < white.receiver_error.mean
    for entry, stated in zip(result.ranking, result.to_dict()["ranking"], strict=True):
        fresh = NoiseGenerator(entry.model, seed=5, rate=8000).generate(400_000)
        expected = receiver_error(x, fresh).mean
        assert stated["receiver_error_db"]["mean"] == pytest.approx(expected, abs=0.3)


@dataclass(frozen=True, kw_only=True)
class Timed(GaussianModel):
    kind: ClassVar[str] = "timed"
    needs_rate: ClassVar[bool] = True


def test_a_kind_that_needs_a_rate_is_left_out_unless_it_was_named(monkeypatch, caplog):
    monkeypatch.setitem(KINDS._built_in, "timed", f"{__name__}:Timed")
    monkeypatch.setattr(KINDS, "_loaded", {})
    assert "timed" in fittable_kinds()
    monkeypatch.setattr(ranking, "fittable_kinds", lambda: ["timed", "gaussian"])
    x = noise("sas", 20_000)
    with caplog.at_level(logging.INFO, "gsstream"):
        assert [entry.name for entry in compare(x).ranking] == ["gaussian"]
    assert "twin is left out" in caplog.text
    assert "timed is left out" in caplog.text
    with pytest.raises(InputError, match="rate"):
        compare(x, ["gaussian", "timed"])


def test_the_correlation_in_bursts_is_found_without_a_variance():
    model = load_model("paper")
    found = burst_correlation(noise("paper", 400_000))[: model.order]
    # A median of 16,000 ratios, which come in some hundreds of bursts.
    assert found == pytest.approx(model.correlation, abs=0.06)


@pytest.mark.parametrize("kind", fittable_kinds())
def test_every_corner_of_a_search_is_a_valid_model(kind):
    space = SearchSpace(kind, noise("paper"), order=None)
    for corner in np.ndindex((2,) * space.dimensions):
        assert space.model(np.array(corner)).kind == kind


def test_the_model_that_made_a_file_wins_and_is_saved(launch, tmp_path):
    np.save(tmp_path / "x.npy", noise("markov-gaussian"))
    options = "--kinds", "gaussian,sas,markov-gaussian", "--plot", "x.png", "--save", "best.toml"
    result = json.loads(launch("compare", "x.npy", "--json", *options).finish())
    best, second, _ = result["ranking"]
    assert best["name"] == load_model(tmp_path / "best.toml").kind == "markov-gaussian"
    assert best["score_db"] < 3 * result["sampling_error_db"] < second["score_db"]
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_fit_finds_and_saves_a_model_of_another_kind(launch, tmp_path):
    true = load_model("class-a").replace(impulsive_index=0.05, gaussian_ratio=0.02)
    np.save(tmp_path / "x.npy", NoiseGenerator(true, seed=1).generate(100_000))
    options = "--kind", "class-a", "--rate", "8k", "--save", "m.toml", "--json"
    result = json.loads(launch("fit", "x.npy", *options).finish())
    saved = load_model_file(tmp_path / "m.toml")
    assert (model_to_table(saved.model), saved.rate) == (result["model"], 8000)
    # The search ends within 2 % of ranges of five or six decades, which is about 30 %.
    assert saved.model.to_dict() == pytest.approx(true.to_dict(), rel=0.3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--kind", "sum"], "cannot be fitted; use gs"),
        (["--kind", "clas-a"], "did you mean 'class-a'"),
        (["--kind", "sas", "--method", "ml"], "--method picks an estimator of gs"),
        (["--kind", "sas", "--report", "r.html"], "compare --kinds sas --plot"),
    ],
)
def test_fit_refuses_what_a_kind_cannot_do_before_reading(launch, options, words):
    command = launch("fit", "absent.npy", *options)
    command.finish(2)
    assert words in command.log


def test_nested_parameters_are_printed_with_dotted_names():
    table = {"kind": "sum", "parts": {"a": {"levels": [[1 / 3, 2]], "correlation": [1, 0.5]}}}
    assert _parameters(table) == "parts.a.levels [[0.3333, 2]], order 2"


def test_fit_and_compare_show_the_monitors_burst_rate(command, tmp_path):
    x = np.random.default_rng(1).standard_normal(20_000)
    x[100::500] = x[103::500] = 30  # At 8 kHz, 32 runs a second make 16 bursts.
    np.save(tmp_path / "x.npy", x)
    for words in "fit --method ecf", "compare --kinds gaussian":
        assert "16 bursts a second" in command(f"{words} x.npy --rate 8k")[1]


def test_the_table_marks_a_model_without_bursts(launch, tmp_path):
    np.save(tmp_path / "x.npy", noise("sas"))
    table = launch("compare", "x.npy", "--kinds", "gaussian").finish().decode()
    assert table.splitlines()[3].split()[:3] == ["1", "gaussian", "-"]


@pytest.mark.parametrize(
    ("x", "settings", "words"),
    [
        (np.arange(100.0), {}, "2,000 samples"),
        (np.zeros(5000), {}, "digital silence"),
        (np.sin(np.arange(5000)), {"threshold": 6}, "only 0 bursts"),
        (np.sin(np.arange(5000)), {"kinds": []}, "kinds"),
        (np.sin(np.arange(5000)), {"kinds": ["gaussian", "sum"]}, "'sum' cannot be fitted"),
    ],
)
def test_what_cannot_be_compared_is_refused(x, settings, words):
    with pytest.raises(InputError, match=words):
        compare(x, **settings)
