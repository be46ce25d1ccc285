"""The comparison of models on a recording."""

import json

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.estimation.search.space import FAMILIES, SearchSpace, burst_correlation
from gsstream.measure.likeness import Profile, distances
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


@pytest.mark.parametrize("kind", FAMILIES)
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
    ],
)
def test_what_cannot_be_compared_is_refused(x, settings, words):
    with pytest.raises(InputError, match=words):
        compare(x, **settings)
