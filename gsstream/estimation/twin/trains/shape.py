"""From the mean of a train's pulses to a few points of gain and phase."""

import numpy as np

from gsstream.estimation.twin.spectra import hats
from gsstream.noise.kinds.pulse_shape import LEAD

_MOST_POINTS = 24  # a side; with three numbers each, a reader can still follow them
_MISS = 0.04  # Points are added until none would mend an error of this share of the amplitude.
_RANGE = 1e-7  # What lies 70 dB under the peak is a stop band.
_CLEAR = 8  # times the noise; a phase is then known to 15°
_FAINT = 1e-5  # of the peak power; a pulse has ended where it is this weak, or lost in the noise
_SHORTEST = 16  # samples of width; with fewer, the window's own ends would blur the spectrum
_INTO_TAPER = 0.06  # of the width: a pulse's ends may reach halfway into the fades of its window


def width_of(mean: np.ndarray, peak: int, noise: np.ndarray) -> float:
    """In samples, of a pulse whose estimate `mean` has errors of the power `noise`."""
    from scipy import ndimage

    power = np.abs(mean) ** 2
    excess = ndimage.uniform_filter1d(power - 3 * noise, max(len(power) // 128, 5), mode="constant")
    heard = np.flatnonzero(excess > _FAINT * power.max())
    # What follows a long silence is chance, or another pulse.
    parts = np.split(heard, np.flatnonzero(np.diff(heard) > len(power) // 64 + 4) + 1)
    own = next((part for part in parts if len(part) and part[0] <= peak <= part[-1]), [peak])
    before, after = (
        (peak - own[0]) / (LEAD - _INTO_TAPER),
        (own[-1] - peak) / (1 - LEAD - _INTO_TAPER),
    )
    return float(min(max(before, after, _SHORTEST), len(mean) - 1))


def fewest_points(frequencies: np.ndarray, spectrum: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Rows of frequency, dB and degrees that draw a spectrum with errors of the power `noise`."""
    from scipy import ndimage

    power = np.abs(spectrum) ** 2
    floor = noise + _RANGE * power.max()
    # Where noise is all there is, the gain lies well under it and the phase means nothing.
    is_clear = (power > _CLEAR * floor) | (power == power.max())
    phase = np.interp(frequencies, frequencies[is_clear], np.unwrap(np.angle(spectrum[is_clear])))
    target = np.log(np.maximum(power - noise, floor / 10)) / 2 + 1j * phase
    # An error counts most where the pulse is strong, but quiet bands have receivers too.
    weights = (power / (power + _CLEAR * floor)) ** 2 * (power / power.max()) ** 0.35 + 1e-4
    chosen = np.array([0, power.argmax(), len(power) - 1])
    most = _MOST_POINTS * (1 + (frequencies[0] < 0) / 2)
    while True:
        chosen = np.unique(chosen)
        basis = hats(frequencies[chosen], frequencies)
        values = np.linalg.solve(basis.T * weights @ basis, basis.T * weights @ target)
        miss = basis @ values - target
        # The phase of noise is not worth a point, but a gain far above the noise is.
        chance = 2 * floor / (power + floor)
        miss = (
            weights * (np.minimum(np.abs(miss), 2) ** 2 - chance)
            + 1e-4 * np.maximum(miss.real, 0) ** 2
        )
        miss = ndimage.uniform_filter1d(miss, len(power) // 128 * 2 + 1)
        miss[chosen] = 0
        if miss.max() < _MISS**2 or len(chosen) >= most:
            break
        chosen = np.append(chosen, miss.argmax())
    degrees = np.degrees(values.imag)
    degrees -= 360 * np.round(degrees[values.real.argmax()] / 360)
    return np.column_stack((frequencies[chosen], values.real * (20 / np.log(10)), degrees))
