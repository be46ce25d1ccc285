"""The comparison of models on a recording."""

import json

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.cli.commands.compare import _parameters
from gsstream.estimation.search.space import SearchSpace, burst_correlation, fittable_kinds
from gsstream.measure.likeness import Profile, distances
from gsstream.noise.base import model_to_table
from gsstream.noise.model_files import load_model_file
from gsstream.studies.compare.ranking import compare


def noise(preset, count=100_000):
    return NoiseGenerator(load_model(preset), seed=1).generate(count)


def test_distances_are_in_decibels():
    x = noise("sas")
    louder = distances(Profile.of(x, 8), Profile.of(2 * x, 16))
    slower = distances(Profile.of(x, 8), Profile.of(np.repeat(x, 2), 8))
    assert louder == pytest.approx((20 * np.log10(2), 0, 0))
    assert slower == pytest.approx((0, 10 * np.log10(2), 10 * np.log10(2)))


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
