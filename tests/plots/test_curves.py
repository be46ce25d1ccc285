import io
import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

from gsstream import GSModel, InputError
from gsstream.plots import plot_cil, plot_exceedance, plot_icl, plot_spectrum, plot_waveform

PLOTS = [plot_waveform, plot_exceedance, plot_spectrum, plot_icl, plot_cil]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(params=["real", "complex"])
def noise(request):
    rails = np.random.default_rng(3).standard_t(2, (2, 20_000))
    return rails[0] if request.param == "real" else rails[0] + 1j * rails[1]


def test_no_impulse_vanishes_from_the_waveform(ax):
    x = np.zeros(1_000_003, np.complex64)
    x[[0, 500_001, -1]] = 3, -5j, 7j
    time, level = plot_waveform(ax, x, rate=2e6).get_data()
    assert len(level) <= 2000
    assert level[level != 0].tolist() == [3, -5, 7]
    np.testing.assert_allclose(time[level != 0], [0, 250, 500], atol=0.51)
    assert ax.get_xlabel() == "time (ms)"


def test_exceedance_is_the_share_of_samples_out_to_the_largest(ax, noise):
    amplitudes, shares = plot_exceedance(ax, noise).get_data()
    np.testing.assert_allclose(shares, [np.mean(np.abs(noise) >= a) for a in amplitudes])
    assert amplitudes[-1] == np.abs(noise).max()
    assert shares[0] > 0.9


def test_the_models_exceedance_suits_real_and_complex_samples(ax, noise):
    plot_exceedance(ax, noise, model=GSModel(alpha=2, gamma_g=1, gamma_s=0.5**0.5, rho=0))
    a, shares = ax.lines[1].get_data()
    expected = stats.f(2, 2).sf(a**2 / 2) if np.iscomplexobj(noise) else 2 * stats.t(2).sf(a)
    np.testing.assert_allclose(shares, expected)


@pytest.mark.parametrize(("average", "decibels"), [("mean", 1e-9), ("median", 0.1)])
def test_the_spectrum_is_welchs(ax, noise, average, decibels):
    frequency, level = plot_spectrum(ax, noise, rate=48e3, average=average).get_data()
    settings = {"nperseg": 256, "noverlap": 0, "detrend": False, "average": average}
    hertz, density = signal.welch(noise, 48e3, return_onesided=np.isrealobj(noise), **settings)
    order = np.argsort(hertz)[slice(1, -1) if np.isrealobj(noise) else slice(None)]
    np.testing.assert_allclose(frequency, hertz[order] / 1e3)
    np.testing.assert_allclose(level, 10 * np.log10(density[order]), atol=decibels)
    assert ax.get_xlabel() == "frequency (kHz)"


@pytest.mark.parametrize("plot", [plot_icl, plot_cil])
def test_lengths_are_those_of_the_runs(ax, noise, plot):
    x = np.concatenate(([9], noise, [9]))
    runs = itertools.groupby(np.abs(x) > 2)
    lengths = np.array([len(list(run)) for above, run in runs if above == (plot is plot_icl)])
    microseconds, shares = plot(ax, x, threshold=2, rate=1e6).get_data()
    np.testing.assert_allclose(shares, [np.mean(lengths >= round(n)) for n in microseconds])
    assert microseconds[-1] == pytest.approx(lengths.max())
    assert ax.get_xlabel().endswith("(µs)")


def test_nothing_spans_a_missing_sample(ax):
    x = [5, 0, 5, 0, np.nan, 0, 5, np.inf, 5, 0, 0, 5]
    assert plot_icl(ax, x, threshold=1).get_xydata().tolist() == [[1, 1]]
    assert plot_cil(ax, x, threshold=1).get_xydata().tolist() == [[1, 1], [2, 0.5]]
    assert plot_exceedance(ax, x).get_xydata().tolist() == [[5, 0.5]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "samples", [[], np.zeros(600), np.full(600, np.nan), np.int8([-128, 1] * 300), [1e200, 1] * 300]
)
def test_odd_samples_can_be_drawn(samples):
    figure = Figure()
    for plot, ax in zip(PLOTS, figure.subplots(5), strict=True):
        assert plot(ax, samples, label="noise").get_label() == "noise"
        assert "(" in ax.get_xlabel()
    figure.savefig(io.BytesIO(), format="svg")


@pytest.mark.parametrize(
    ("plot", "samples", "keys", "cause"),
    [
        (plot_waveform, np.zeros((2, 2)), {}, "one row"),
        (plot_exceedance, ["a"], {}, "numbers"),
        (plot_icl, [1], {"rate": 0}, "rate"),
        (plot_cil, [1], {"threshold": -1}, "threshold"),
        (plot_spectrum, [1], {"segment": 0}, "segment"),
        (plot_spectrum, [1], {"average": "mode"}, "average"),
    ],
)
def test_bad_arguments_are_named(ax, plot, samples, keys, cause):
    with pytest.raises(InputError, match=cause):
        plot(ax, samples, **keys)
