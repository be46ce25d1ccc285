"""The background and the burst rate of an array, exactly as the monitor measures them."""

from collections.abc import Iterator

import numpy as np

from gsstream.measure.band import BandFilter
from gsstream.measure.bursts import LONGEST_DIP, BurstCounter, threshold_power
from gsstream.measure.histogram import PowerHistogram, powers_of
from gsstream.measure.offset import BLOCK, Offset


def background_power(x: np.ndarray, band: tuple[float, float] | None = None) -> float:
    """The sigma-clipped mean of |x − offset|², of I and Q together; 0 if most samples are equal.

    `x` is one channel, with NaN at gaps. `band` is in cycles a sample, and from 0 to 0.5 if `x`
    is real. The result is 0 too if no stretch between gaps is as long as the band's filter.

    >>> x = np.random.default_rng(1).normal(5, 2, 100_000)
    >>> x[::100] = 1e6
    >>> round(background_power(x), 1)
    4.0
    """
    histogram = PowerHistogram()
    for powers in _sample_powers(x, band):
        histogram.update(powers)
    return histogram.background(np.iscomplexobj(x) or band is not None)


def burst_rate(x: np.ndarray) -> float:
    """Bursts a sample, with short dips joined. `x` is one channel, with NaN at gaps."""
    histogram, counter, is_complex = PowerHistogram(), BurstCounter(), np.iscomplexobj(x)
    longest_dip = LONGEST_DIP if is_complex else 2 * LONGEST_DIP  # Real samples hold half the band.
    for powers in _sample_powers(x):
        histogram.update(powers)
        threshold = threshold_power(histogram.background(is_complex), is_complex)
        counter.update(powers, threshold, longest_dip)
    return counter.starts / (histogram.samples or 1)


def _sample_powers(x: np.ndarray, band: tuple[float, float] | None = None) -> Iterator[np.ndarray]:
    """|x − offset|² block by block, or the power of the band's complex baseband."""
    is_complex, offset = np.iscomplexobj(x), Offset()
    band_filter = band and BandFilter(*band, is_complex, oversampling=2)
    for start in range(0, len(x), BLOCK):
        block = np.ascontiguousarray(x[start : start + BLOCK], complex if is_complex else float)
        block = offset.remove(block)
        yield powers_of(band_filter.feed(block).astype(complex) if band_filter else block)
    if band_filter:
        yield powers_of(band_filter.flush().astype(complex))
