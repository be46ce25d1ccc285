import numpy as np
import pytest

from gsstream import measure_noise
from gsstream.measure.background import background_power, burst_rate


@pytest.mark.parametrize("band", [None, (0.1, 0.2)])
@pytest.mark.parametrize("rails", [1, 2])
def test_the_background_is_the_monitors_and_leaves_out_impulses_and_offset(rails, band):
    x = np.random.default_rng(1).normal(0.5, 0.1, 200_000 * rails)
    x = x.view(complex) if rails == 2 else x
    x[::20_000] = 100
    x[1000:1100] = np.nan
    found = background_power(x, band)
    monitored = measure_noise(x, rate=1, band=band).background_dbfs
    assert 10 * np.log10(found) == pytest.approx(monitored, abs=0.006)
    assert found == pytest.approx(0.002 if band else 0.01 * rails, rel=0.05)


@pytest.mark.parametrize(("rails", "longest_dip"), [(1, 16), (2, 8)])
def test_the_burst_rate_is_the_monitors_and_joins_short_dips(rails, longest_dip):
    x = np.random.default_rng(1).normal(0.5, 0.1, 100_000 * rails)
    x = x.view(complex) if rails == 2 else x
    x[::1000] = x[longest_dip + 1 :: 1000] = x[2 * longest_dip + 3 :: 1000] = 10
    assert burst_rate(x) == measure_noise(x).bursts.rate == 0.002
