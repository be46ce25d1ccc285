from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gsstream.noise.gs.model import GSModel
from gsstream.studies.study import PointResults
from gsstream.studies.trials.ber import BerStudy, decide
from gsstream.studies.trials.diversity import DiversityStudy
from gsstream.studies.trials.intervals import BatchCounts

MODEL = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.8, 0.6, 0.4, 0.2])


def measure(study_class=BerStudy, **parameters):
    study = study_class()
    arguments = study.prepare(parameters, Path())
    results = PointResults({}, arguments, [study.run(arguments, seed) for seed in (1, 2)])
    return {row["receiver"]: row for row in study.summarise([results])}


@pytest.mark.parametrize(("gsnr_db", "width"), [(0, 1), (5, 1), (-3, 4)])
def test_in_gaussian_noise_the_linear_receiver_meets_the_textbook(gsnr_db, width):
    rows = measure(rho=1, gsnr_db=gsnr_db, samples_per_symbol=width, bits=40_000)
    linear, gsnr = rows["linear"], 10 ** (gsnr_db / 10)
    textbook = stats.norm.sf(np.sqrt(width * gsnr * (2**2 + 2**1.2) / 2**2))
    without_gamma_s = stats.norm.sf(np.sqrt(width * gsnr))
    assert stats.binomtest(linear["errors"], 80_000, textbook).pvalue > 1e-3
    assert stats.binomtest(linear["errors"], 80_000, without_gamma_s).pvalue < 1e-9
    assert linear["background_ber"] == pytest.approx(textbook)
    assert rows["sequence"]["errors"] == rows["memoryless"]["errors"] == linear["errors"]


def test_at_one_sample_a_symbol_linear_errors_follow_the_marginal_and_come_in_bursts():
    linear = measure(gsnr_db=10, samples_per_symbol=1, receivers=["linear"])["linear"]
    expected = MODEL.marginal.sf(np.sqrt(10 * MODEL.gsnr_power))
    assert abs(linear["ber"] - expected) < linear["ber_high"] - linear["ber_low"]
    assert linear["variance_ratio"] > 3


def test_knowing_the_memory_of_the_noise_pays():
    rows = measure(gsnr_db=8, bits=20_000)
    assert rows.pop("sequence")["ber_high"] < min(row["ber_low"] for row in rows.values())


def test_the_clipper_limits_and_the_blanker_drops_a_large_sample():
    # The limit is 1 + 2 √8 = 6.66.
    received = np.array([[-4, -4, 50], [-1, -1, 50], [-1, -1, 6], [9, 9, 9]])
    signs = [decide(name, received, 1, 2, MODEL) for name in ("linear", "clipper", "blanker")]
    assert np.array(signs).tolist() == [[1, 1, 1, 1], [-1, 1, 1, 1], [-1, -1, 1, 0]]


@pytest.mark.parametrize("study", [BerStudy, DiversityStudy])
def test_the_suppressor_is_a_receiver_in_any_kind_of_noise(study):
    keys = {"snr_db": -6, "samples_per_symbol": 8, "bits": 17_000}
    keys["receivers"] = ["linear", "suppressor"]
    rows = measure(study, model="class-a", **keys)
    assert rows["suppressor"]["ber_high"] < rows["linear"]["ber_low"] / 2
    rows = measure(study, kind="gaussian", gamma=1, **keys)
    assert rows["suppressor"]["errors"] == pytest.approx(rows["linear"]["errors"], rel=0.02)


def test_intervals_cover_bursty_errors_where_binomial_ones_do_not():
    random, runs, bits, rate = np.random.default_rng(0), 1000, 64 * 2000, 0.0005 * 8
    covered = np.zeros(2)
    for _ in range(runs):
        errors = np.array([random.geometric(1 / 8, n).sum() for n in random.poisson(1, 64)])
        counts = BatchCounts(bits, errors.sum(), 64, (errors**2).sum())
        for index, ratio in enumerate((counts.variance_ratio, 1)):
            low, high = counts.interval(ratio)
            covered[index] += low <= rate <= high
    assert covered[0] / runs == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / runs))
    assert covered[1] / runs < 0.5


def test_no_errors_gives_the_exact_upper_limit():
    exact = stats.binomtest(0, 10**7).proportion_ci().high
    assert BatchCounts(10**7, 0, 5000, 0).interval(1) == pytest.approx((0, exact), rel=1e-3)


def test_another_kind_of_noise_gets_the_receivers_that_apply():
    rows = measure(kind="gaussian", gamma=3, snr_db=0, samples_per_symbol=1, bits=20_000)
    assert list(rows) == ["linear", "clipper", "blanker"]
    assert stats.binomtest(rows["linear"]["errors"], 40_000, stats.norm.sf(1)).pvalue > 1e-3


def combined(**parameters):
    return measure(DiversityStudy, bits=50_000, **parameters)


@pytest.mark.parametrize(("channels", "shared"), [(1, None), (4, 0), (4, 1)])
def test_in_gaussian_noise_channels_add_their_snr(channels, shared):
    rows = combined(rho=1, snr_db=-1, channels=channels, shared_bursts=shared)
    textbook = stats.norm.sf(np.sqrt(channels * 10**-0.1))
    one_more = stats.norm.sf(np.sqrt((channels + 1) * 10**-0.1))
    assert rows["linear"]["background_ber"] == pytest.approx(textbook)
    assert stats.binomtest(rows["linear"]["errors"], 100_000, textbook).pvalue > 1e-3
    assert stats.binomtest(rows["linear"]["errors"], 100_000, one_more).pvalue < 1e-9
    assert rows["memoryless"]["errors"] == rows["linear"]["errors"]


def test_shared_bursts_leave_only_the_gain_of_the_array():
    shared, independent = (combined(snr_db=10, channels=4, shared_bursts=s) for s in (1, 0))
    # The noise is then spherical, so the sum of four channels is twice the noise of one.
    expected = MODEL.marginal.sf(2 * np.sqrt(10 * MODEL.background_power))
    linear = shared["linear"]
    assert abs(linear["ber"] - expected) < linear["ber_high"] - linear["ber_low"]
    assert independent["memoryless"]["ber_high"] < expected / 10
    assert shared["memoryless"]["ber_high"] > expected
