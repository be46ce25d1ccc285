"""From a frequency response, given as points in hertz and decibels, to the taps of a filter."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.parameters import FREQUENCY_RANGE, GAIN_DB_RANGE, is_list, listed, number_within

Response = Sequence[Sequence[float]]

MAX_POINTS = 4096
MAX_TAPS = 1 << 15
# The error is largest at the sharpest corner of a response, and far smaller between corners.
TOLERANCE_DB = 0.6
# Below the peak by more than this, a gain would be lost in the rounding of float32 samples.
DEPTH_DB = 120.0
_FEWEST_TAPS = 16
# The cepstrum is computed on a grid this much finer than the taps, so that it hardly aliases.
_OVERSAMPLING = 4
# In units of the rate. The two edges of a complex band are one frequency, and must meet.
_EDGE_WIDTH = 1 / 128
_NEPERS_PER_DB = math.log(10) / 20


class _Checked(tuple[tuple[float, float], ...]):
    """A response that needs no second check when another parameter of its model changes."""


def checked_response(name: str, response: Any) -> Response:
    """The points as tuples of floats, or InputError if they are not a response."""
    if isinstance(response, _Checked):
        return response
    if plain := _plainly_valid(listed(name, response, MAX_POINTS)):
        return plain
    points: list[tuple[float, float]] = []
    for place, point in enumerate(response):
        where = f"{name}[{place}]"
        if not is_list(point) or len(point) != 2:
            raise InputError(f"{where} must be a pair [Hz, dB], not {point!r:.80}")
        frequency = number_within(f"the frequency of {where}", point[0], FREQUENCY_RANGE)
        if points and frequency <= points[-1][0]:
            raise InputError(
                f"the frequencies of {name} must rise, but {frequency:g} Hz "
                f"follows {points[-1][0]:g} Hz"
            )
        points.append((frequency, number_within(f"the gain of {where}", point[1], GAIN_DB_RANGE)))
    return _Checked(points)


def _plainly_valid(response: Sequence[Any]) -> _Checked | None:
    """A quick check of the usual case, since a scenario may hold thousands of twins."""
    points, last = [], -math.inf
    for point in response:
        if type(point) is not list or len(point) != 2 or not {*map(type, point)} <= {int, float}:
            return None
        frequency, gain = point
        in_range = abs(frequency) <= FREQUENCY_RANGE[1] and abs(gain) <= GAIN_DB_RANGE[1]
        if not (in_range and frequency > last):
            return None
        points.append(_shared_point(last := float(frequency), float(gain)))
    return _Checked(points)


@functools.lru_cache(maxsize=1 << 14)
def _shared_point(frequency: float, gain: float) -> tuple[float, float]:
    """The twins of one site have many points in common."""
    return frequency, gain


def gain_db(response: Response | np.ndarray, frequencies: np.ndarray, is_complex: bool) -> Any:
    """The gain at frequencies in Hz. For real noise it is the mean power gain at ±f."""
    points, gains = np.asarray(response, float).T
    if points[0] >= 0:
        return np.interp(np.abs(frequencies), points, gains)
    if is_complex:
        return np.interp(frequencies, points, gains)
    upper, lower = (10 ** (np.interp(f, points, gains) / 10) for f in (frequencies, -frequencies))
    return 10 * np.log10((upper + lower) / 2)


def minimum_phase_taps(
    response: Response | np.ndarray, rate: float, is_complex: bool
) -> np.ndarray:
    """The shortest minimum-phase filter, in powers of two, that has a given response.

    Parameters
    ----------
    response : sequence of (Hz, dB)
        Rising frequencies. The gain is linear in dB between them and flat beyond the ends. It is
        mirrored to negative frequencies unless one of them is negative.
    rate : float
        The sample rate in Hz.
    is_complex : bool
        Whether the filter is for complex samples.

    Returns
    -------
    ndarray
        Taps whose gain is within `TOLERANCE_DB` of the response, down to `DEPTH_DB` below its peak,
        or `MAX_TAPS` taps if that takes more. They are complex only for a one-sided response.

    Examples
    --------
    >>> minimum_phase_taps([[0, 20]], 8000, False)
    array([10.])
    >>> taps = minimum_phase_taps([[0, 0], [4000, -20]], 8000, False)
    >>> len(taps), round(20 * math.log10(abs(np.fft.rfft(taps)[len(taps) // 4])))
    (16, -10)
    """
    points = np.asarray(response, float)
    one_sided = is_complex and points[0, 0] < 0
    corners = np.clip([-0.5, 0, 0.5, *points[:, 0] / rate], -0.5, 0.5)
    corners = corners if one_sided else np.abs(corners)
    gains = gain_db(points, corners * rate, is_complex)
    peak, jump = gains.max(), gains[2] - gains[0]
    if peak == gains.min():
        return np.array([10 ** (peak / 20)])

    def wanted_db(frequencies: np.ndarray) -> np.ndarray:
        gain = gain_db(points, frequencies * rate, is_complex) - peak
        if jump:
            into_edge = np.maximum(1 - (0.5 - np.abs(frequencies)) / _EDGE_WIDTH, 0)
            gain -= np.sign(frequencies) * into_edge * jump / 2
        return np.maximum(gain, -DEPTH_DB)

    at_corners, length = wanted_db(corners), _FEWEST_TAPS
    while True:
        size = _OVERSAMPLING * length
        grid = np.fft.fftfreq(size) if one_sided else np.fft.rfftfreq(size)
        on_grid = wanted_db(grid)
        taps, achieved = _from_cepstrum(on_grid, length, one_sided)
        # A narrow peak may fall between the frequencies of the grid, so the corners count too.
        nearest = np.rint(corners * size).astype(int)
        error = max(np.abs(achieved - on_grid).max(), np.abs(achieved[nearest] - at_corners).max())
        if error <= TOLERANCE_DB or length == MAX_TAPS:
            return taps * 10 ** (peak / 20)
        length *= 2


def _from_cepstrum(gains: np.ndarray, length: int, one_sided: bool) -> tuple[Any, Any]:
    """The taps for gains in dB on the grid of an FFT, and the gains that they really have."""
    forward, inverse = (np.fft.fft, np.fft.ifft) if one_sided else (np.fft.rfft, np.fft.irfft)
    cepstrum = inverse(gains * _NEPERS_PER_DB)
    size = len(cepstrum)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    taps = inverse(np.exp(forward(cepstrum)))[:length]
    # An abrupt end would leak the loud bands into the quiet ones.
    taps[-length // 4 :] *= np.cos(2 * np.pi * (np.arange(length // 4) + 0.5) / length) ** 2
    return taps, np.log(np.abs(forward(taps, size)) + 1e-300) / _NEPERS_PER_DB
