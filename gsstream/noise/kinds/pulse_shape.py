"""From a pulse's spectrum, given as points in hertz, decibels and degrees, to its samples."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.composite.filter_design import checked_response
from gsstream.noise.parameters import is_list, listed, number_within

Points = Sequence[Sequence[float]]

MAX_POINTS = 256
DEGREES_RANGE = (-1e6, 1e6)
LEAD = 0.25  # of a pulse's width, before its time; a pulse rings for longer than it rises
_TAPER = 0.125  # of the width at each end. An abrupt end would leak into the quiet bands.
# Times are rounded to this share of the shortest period in a pulse, which moves it by ±0.7°.
_TIME_STEP = 1 / 256
_PADDING = 4  # widths; the tails of a pulse wrap around only from this far away


def checked_points(name: str, points: Any, units: str, fewest: int) -> Points:
    """Rows of a rising first column, a gain and a phase, which is 0 where it is left out."""
    rows = listed(name, points, MAX_POINTS, fewest)
    for place, row in enumerate(rows):
        if not is_list(row) or len(row) not in (2, 3):
            raise InputError(
                f"{name}[{place}] must be [{units}, dB] or [{units}, dB, degrees], not {row!r:.80}"
            )
    return tuple(
        (*row[:2], number_within(f"the phase of {name}[{place}]", [*row, 0][2], DEGREES_RANGE))
        for place, row in enumerate(rows)
    )


def checked_shape(points: Any) -> Points:
    rows = checked_points("shape", points, "Hz", fewest=2)
    gains = checked_response("shape", [row[:2] for row in rows])
    return tuple((*gain, row[2]) for gain, row in zip(gains, rows, strict=True))


def highest_frequency(shape: Points | np.ndarray) -> float:
    return max(-shape[0][0], shape[-1][0])


def spectrum_at(shape: Points | np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Linear in dB and degrees between the points, with a peak of 1, and 0 beyond the ends."""
    points, gain_db, degrees = np.transpose(shape)
    exponent = (gain_db - gain_db.max()) * (math.log(10) / 20) + 1j * np.radians(degrees)
    inside = (points[0] <= frequencies) & (frequencies <= points[-1])
    return inside * np.exp(np.interp(frequencies, points, exponent))


def pulse_window(place: np.ndarray) -> np.ndarray:
    """The gain at these shares of a pulse's width."""
    return np.sin(np.pi / 2 * np.clip(np.minimum(place, 1 - place) / _TAPER, 0, 1)) ** 2


def pulse_rows(shape: Points | np.ndarray, width: float, rate: float, delays: int) -> np.ndarray:
    """The part of a pulse within ± half the rate, at the scale of `spectrum_at`.

    Row d holds the samples of a pulse whose width begins d / delays after the first of them. The
    rows are analytic for a shape of positive frequencies.
    """
    from scipy import fft

    taps = math.ceil(width * rate) + 1
    size = 2 * fft.next_fast_len(max(_PADDING * taps, 512) // 2)
    bins = np.arange(-size // 2, size // 2 + 1)
    # Each bin is the mean of its two halves, so that one on an edge of the shape counts half.
    halves = [(bins + side) / size for side in (-0.25, 0.25)]
    spectrum = sum(spectrum_at(shape, half * rate) * (np.abs(half) < 0.5) for half in halves) / 2
    padded = np.zeros(size * delays, complex)
    np.add.at(padded, bins, spectrum * np.exp(-2j * np.pi * bins / size * LEAD * width * rate))
    steps = np.arange(taps) * delays - np.arange(delays)[:, None]
    window = pulse_window(steps / (delays * width * rate))
    return fft.ifft(padded, norm="forward")[steps] * window * (rate / size)


@functools.lru_cache(maxsize=16)
def pulse_table(shape: Points, width: float, rate: float) -> np.ndarray:
    """`pulse_rows` for finely spaced delays, in units of the whole pulse's `envelope_peak`."""
    top = highest_frequency(shape)
    delays = math.ceil(min(top / rate, 0.5) / _TIME_STEP)
    return pulse_rows(shape, width, rate, delays) / envelope_peak(shape, width)


def envelope_peak(shape: Points | np.ndarray, width: float) -> float:
    return float(np.abs(pulse_rows(shape, width, 2 * highest_frequency(shape), delays=16)).max())
