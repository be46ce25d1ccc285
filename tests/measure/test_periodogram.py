import numpy as np
import pytest
from scipy import signal

from gsstream.measure.spectrum import power_density


@pytest.mark.parametrize("average", ["median", "mean"])
@pytest.mark.parametrize("frames", [1, 6, 7])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_density_is_scipys(is_complex, frames, average):
    x = np.random.default_rng(1).standard_normal(64 * frames * (1 + is_complex))
    x = x.view(complex) if is_complex else x
    options = {"noverlap": 0, "detrend": False, "return_onesided": not is_complex}
    frequencies, density = signal.welch(x, nperseg=64, average=average, **options)
    bins = np.argsort(frequencies) if is_complex else slice(1, -1)
    expected = frequencies[bins], 10 * np.log10(density[bins])
    np.testing.assert_allclose(power_density(x, 64, average), expected, atol=1e-9)
