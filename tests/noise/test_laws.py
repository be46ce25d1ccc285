"""Each model against its own theory, with standard errors from the means of batches."""

import numpy as np
import pytest
from scipy import linalg, special, stats

from gsstream.measure.bursts import cluster_lengths, find_bursts
from gsstream.model import comparison as models
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.kinds.stable_mixing import mixing_exceedance
from gsstream.noise.kinds.stable_posterior import posterior_log_s, posterior_table
from gsstream.noise.model_files import load_model

both_rails = pytest.mark.parametrize("dtype", ["float64", "complex128"])
REFERENCE_ROW = [1, 0.6873, 0.3420, 0.2021, 0.0663, 0.0451, 0.0240, -0.0338, -0.0960]


def draw(model, dtype="float64", count=400_000, seed=3):
    return NoiseGenerator(model, seed=seed, dtype=dtype).generate(count)


def batch_mean(values):
    means = [batch.mean() for batch in np.array_split(values, 40)]
    return np.mean(means), stats.sem(means)


def misfit(values, expected):
    """In standard errors."""
    mean, error = batch_mean(values)
    return abs(mean - expected) / error


def cf_misfit(x, probes, cf):
    """The worst over the probes. On complex samples a probe is turned to touch both rails."""
    turn = np.exp(0.7j) if np.iscomplexobj(x) else 1
    projections = (np.correlate(x, turn * np.asarray(t), "valid").real for t in probes)
    return max(
        misfit(np.cos(y), cf(np.asarray(t))) for y, t in zip(projections, probes, strict=True)
    )


def stable_cf(alpha, gamma, row):
    return lambda t: np.exp(-((gamma**2 * t @ linalg.toeplitz(row[: len(t)]) @ t) ** (alpha / 2)))


def window_probes(order):
    shapes = [np.ones(1), np.ones(order) / order, (-1) ** np.arange(order) / order]
    return [size * shape for size in (0.02, 0.3, 1) for shape in shapes]


@both_rails
def test_gaussian_is_white_and_normal(dtype):
    x, probes = draw(models.GaussianModel(gamma=2), dtype), window_probes(3)
    assert stats.kstest(x.real, stats.norm(scale=8**0.5).cdf).pvalue > 1e-3
    assert cf_misfit(x, probes, lambda t: np.exp(-4 * t @ t)) < 4
    assert cf_misfit(x, probes, lambda t: np.exp(-4.1 * t @ t)) > 6


@both_rails
@pytest.mark.parametrize("alpha", [0.3, 1, 1.7, 2])
def test_white_stable_has_its_cf(alpha, dtype):
    x, probes = draw(models.StableModel(alpha=alpha, gamma=2), dtype), window_probes(2)
    assert cf_misfit(x, probes, lambda t: np.exp(-np.sum(np.abs(2 * t) ** alpha))) < 4
    assert cf_misfit(x, probes, lambda t: np.exp(-np.sum(np.abs(2 * t) ** (alpha - 0.03)))) > 6


@pytest.mark.parametrize("kind", ["sas", "asgn"])
def test_stable_tails_match_scipy(kind):
    x = draw(load_model(kind), count=1_000_000)
    for level in (1, 10, 100):
        assert misfit(x > level, stats.levy_stable.sf(level, 1.2, 0, scale=2)) < 4
    # SciPy rounds the far tail to 0, but there the power law holds.
    assert misfit(x > 500, special.gamma(1.2) * np.sin(0.6 * np.pi) / np.pi * 250**-1.2) < 4


@pytest.mark.parametrize("alpha", [0.3, 1, 1.57, 1.99])
def test_the_mixing_law_has_its_laplace_transform(alpha):
    edges = np.arange(-40, 60, 0.002)
    masses, s = -np.diff(mixing_exceedance(alpha, edges)), np.exp(edges[1:] - 0.001)
    for rate in (0.01, 1, 5):
        assert masses @ np.exp(-rate * s) == pytest.approx(np.exp(-(rate ** (alpha / 2))), abs=1e-7)


@pytest.mark.parametrize(("alpha", "dimension"), [(0.3, 1), (1.57, 8), (1.9, 62), (1.99, 31)])
def test_the_table_gives_the_conditional_cdf_of_a_direct_integral(alpha, dimension):
    edges = np.arange(-30, 80, 0.002)
    log_s = edges[1:] - 0.001
    prior = np.log(np.maximum(-np.diff(mixing_exceedance(alpha, edges)), 1e-300))
    levels = special.expit(np.linspace(-12, 12, 1201))
    table = posterior_table(alpha, dimension)
    for q in dimension * np.exp([*np.arange(-1, 1.5, 0.11), 5, 40]):
        posterior = special.softmax(prior - dimension / 2 * log_s - q / 2 * np.exp(-log_s))
        tabled = np.array([posterior_log_s(table, q, level) for level in levels])
        x = -np.exp(posterior @ log_s / 2)
        found = np.average(special.ndtr(x * np.exp(-tabled / 2)), weights=levels * (1 - levels))
        assert found == pytest.approx(posterior @ special.ndtr(x * np.exp(-log_s / 2)), abs=2e-4)


@both_rails
@pytest.mark.parametrize(
    ("alpha", "order"), [(0.5, 2), (1.2, 1), (1.2, 5), (1.1, 12), (1.9, 3), (2, 3)]
)
def test_sub_gaussian_windows_have_their_cf(alpha, order, dtype):
    row = np.cos(0.5 * np.arange(order)) * 0.8 ** np.arange(order)
    x = draw(models.SubGaussianModel(alpha=alpha, gamma=2, correlation=row), dtype)
    # The shortest probes see only excursions too rare for the error of a batch to be known.
    probes = window_probes(order)[3:]
    assert cf_misfit(x, probes, stable_cf(alpha, 2, row)) < 4
    assert cf_misfit(x, probes, stable_cf(alpha, 2.3, row)) > 6


def test_sub_gaussian_agrees_with_an_outside_implementation(recordings):
    outside = np.fromfile(recordings / "asgn_alpha157_m8.f64")
    model = models.SubGaussianModel(alpha=1.57, gamma=1, correlation=REFERENCE_ROW)

    def features(x):
        yield from (np.cos(np.correlate(x, t, "valid")) for t in window_probes(9)[3:])
        yield from (np.abs(x) > level for level in (1, 3, 8))
        # Lags past m, and the lengths of runs, depend on the recursion and not only on a window.
        size = np.log1p(np.abs(x))
        yield from (np.abs(size[lag:] - size[:-lag]) for lag in (1, 8, 9, 12, 30))
        yield from (np.log(cluster_lengths(x, 4)), np.log(find_bursts(x, 4).gaps))

    def worst(candidate):
        pairs = zip(features(outside), features(draw(candidate)), strict=True)
        means = ((*batch_mean(theirs), *batch_mean(ours)) for theirs, ours in pairs)
        return max(abs(a - b) / np.hypot(da, db) for a, da, b, db in means)

    assert worst(model) < 4
    assert worst(model.replace(correlation=REFERENCE_ROW[:2])) > 5
    assert worst(model.replace(alpha=1.3)) > 5


def switching_cf(weights, variances, stay):
    """Of two samples: they share a state, or have independent ones."""

    def cf(t):
        first, last = np.exp(-np.outer([t[0] ** 2, t[-1] ** 2], variances) / 2)
        shared = stay ** (len(t) - 1)
        return shared * weights @ (first * last) + (1 - shared) * (weights @ first) * (
            weights @ last
        )

    return cf


POISSON = stats.poisson(0.3).pmf(np.arange(30)), 4 * (np.arange(30) / 0.3 + 0.1) / 1.1
CLASS_A = {"impulsive_index": 0.3, "gaussian_ratio": 0.1, "sigma": 2}
TWO_STATES = {"sigma": 0.5, "power_ratio": 100, "burst_probability": 0.2}


@both_rails
@pytest.mark.parametrize(
    ("model", "states", "stay"),
    [
        (models.ClassAModel(**CLASS_A), POISSON, 0),
        (models.MarkovMiddletonModel(**CLASS_A, stay=0.8), POISSON, 0.8),
        (models.MarkovGaussianModel(**TWO_STATES, stay=0.9), ([0.8, 0.2], [0.25, 25]), 0.9),
    ],
)
def test_switching_models_have_their_pair_cf(model, states, stay, dtype):
    x, (weights, variances) = draw(model, dtype), np.array(states)
    probes = [[0.2, 0], [1, 0], [0.6, 0.6], [0.6, 0, 0, 0, 0, -0.6]]
    assert cf_misfit(x, probes, switching_cf(weights, variances, stay)) < 4
    assert cf_misfit(x, probes, switching_cf(weights, variances, abs(stay - 0.3))) > 6
    assert misfit(x.real**2, weights @ variances) < 4


@both_rails
@pytest.mark.parametrize(("rate", "impulses"), [(0.05, 6), (0.4, 1.5), (0.3, 1)])
def test_poisson_clusters_have_their_pair_cf(rate, impulses, dtype):
    def cf(t, impulses=impulses):
        # Clusters that cover one of two samples, or both, are independent Poisson counts.
        z = np.maximum(np.abs(t[[0, -1]]), 1e-30) * 3 * np.sqrt(2 * 1.5)
        first, last = z**0.75 * special.kv(0.75, z) / (2**-0.25 * special.gamma(0.75))
        both = load * (1 - 1 / impulses) ** (len(t) - 1)
        return np.exp(both * (first * last - 1) + (load - both) * (first + last - 2) - t @ t / 25)

    load = rate * impulses
    model = models.PoissonClusterModel(
        alpha=1.5, gamma_g=0.2, gamma_s=3, cluster_rate=rate, mean_impulses=impulses
    )
    x, probes = draw(model, dtype), [[0.03, 0], [0.3, 0], [1, 1], [1, 0, 0, -1]]
    assert cf_misfit(x, probes, cf) < 4
    assert cf_misfit(x, probes, lambda t: cf(t, 3 * impulses)) > 6


def class_a_cf(index, ratio, sigma):
    """In closed form, from the Poisson generating function."""

    def cf(t):
        half = sigma**2 * t**2 / 2 / (1 + ratio)
        return np.prod(np.exp(-ratio * half + index * np.expm1(-half / index)))

    return cf


def white_stable_cf(alpha, gamma):
    return lambda t: np.exp(-np.sum(np.abs(gamma * t) ** alpha))


SUMS = {
    "gaussian-stable": [white_stable_cf(2, 2), white_stable_cf(1.2, 0.5)],
    "class-b": [white_stable_cf(1.2, 1), class_a_cf(0.5, 0.5, 4)],
    "class-c": [white_stable_cf(1.2, 1), class_a_cf(0.5, 0.5, 4), class_a_cf(0.1, 0.1, 10)],
}


@both_rails
@pytest.mark.parametrize("preset", SUMS)
def test_the_cf_of_a_sum_is_the_product_of_those_of_its_parts(preset, dtype):
    x, parts = draw(load_model(preset), dtype, 200_000), SUMS[preset]
    probes = [size * np.array(t) for size in (0.05, 0.15, 0.4) for t in ([1.0], [0.5, 0.5])]
    assert cf_misfit(x, probes, lambda t: np.prod([cf(t) for cf in parts])) < 4
    assert cf_misfit(x, probes, lambda t: np.prod([cf(t) for cf in parts[1:]])) > 6


def test_equal_parts_of_a_sum_are_independent():
    gaussian = load_model("gaussian")
    x = draw(load_model("class-b").replace(parts=[gaussian, gaussian]))
    assert misfit(x**2, 2 * 8) < 4
    assert misfit(x**2, 4 * 8) > 6


def geometric_mixture_misfit(lengths, weights, means):
    """The worst of the survival function at several lengths, in standard errors."""
    levels = np.geomspace(1, 2 * max(means), 8).astype(int)
    expected = (1 - 1 / np.array(means)) ** levels[:, None] @ weights
    found = (lengths[:, None] > levels).mean(axis=0)
    return np.max(np.abs(found - expected) / np.sqrt(expected * (1 - expected) / len(lengths)))


def test_gaps_and_widths_of_the_partitioned_chain_are_mixtures_of_geometric_laws():
    # With silent quiet states, the samples show the chain itself.
    model = load_model("partitioned-markov").replace(sigma=[0, 0, 0, 1, 1])
    bursts = find_bursts(draw(model, count=4_000_000), 0)
    assert geometric_mixture_misfit(bursts.gaps, [0.6, 0.3, 0.1], [20, 500, 5000]) < 4
    assert geometric_mixture_misfit(bursts.length, [0.8, 0.2], [4, 40]) < 4
    assert geometric_mixture_misfit(bursts.gaps, [1], [bursts.gaps.mean()]) > 6


@both_rails
def test_each_state_of_a_chain_has_its_level_and_its_share_of_time(dtype):
    rows, sigma = [[0.9, 0.1, 0], [0, 0.8, 0.2], [0.5, 0, 0.5]], np.array([1, 3, 10])
    x = draw(load_model("partitioned-markov").replace(transitions=rows, sigma=sigma), dtype)
    probes, shares = [np.array([t]) for t in (0.05, 0.3, 1)], np.array([10, 5, 2]) / 17
    assert cf_misfit(x, probes, lambda t: shares @ np.exp(-((sigma * t) ** 2) / 2)) < 4
    assert cf_misfit(x, probes, lambda t: np.mean(np.exp(-((sigma * t) ** 2) / 2))) > 6


@pytest.mark.parametrize("rate", [8000, 44_100])
def test_a_chain_with_a_step_keeps_its_durations_at_any_rate(rate):
    rows = [[0.9, 0.1], [0.25, 0.75]]
    model = load_model("partitioned-markov").replace(transitions=rows, sigma=[0, 1], step=1e-3)
    x = NoiseGenerator(model, seed=1, rate=rate).generate(30 * rate)
    seconds = cluster_lengths(x, 0) / rate
    assert misfit(seconds, 4e-3) < 4
    assert misfit(seconds, 5e-3) > 6
