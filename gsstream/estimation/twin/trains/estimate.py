"""A pulse train, measured pulse by pulse with a matched filter.

Times are in samples and frequencies in cycles a sample. Real samples are made analytic first, so
that each pulse has a complex gain.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.estimation.twin.trains.detection import (
    Places,
    lone_places,
    mean_interval,
    periodic_places,
    windows,
)
from gsstream.estimation.twin.trains.shape import fewest_points, width_of
from gsstream.measure.cycles import FEWEST_CYCLES, Cycle
from gsstream.noise.kinds.pulse_shape import LEAD, pulse_window

# The latest samples that are searched: so many, or so many periods if that is more.
_SPAN, _SPAN_PERIODS = 1 << 17, 1000
_LONGEST = 4000  # samples of width, which a model's table of delays still holds with ease
_MATCHED_LOBES = 12  # The matched filter spans so many of a pulse's main lobes each way.
_MARGIN, _FINER = 16, 8  # samples around a window that is moved by a fraction of one; steps in one
_DETECTED_SNR = 6  # A weaker match is noise, in a period that had no pulse.
_PRESENT_SHARE = 0.7  # of the periods must have their pulse.
# Lone pulses are of one source if this share of the energy of a typical one has the common shape.
_LIKENESS = 0.85
_EXACT_SHARE = 0.95  # Where the shape holds this much, the fit of the levels cannot improve it.
_COHERENCE = 0.7  # The mean of unit phasors is this long if phases stay within about 45°.
_DRIFT_PULSES = 65  # A mean over so many follows a drift, and leaves an eighth of the jitter.
# In samples². A pulse that is not band-limited seems to move so much with the instants of sampling.
_ALIASING_VARIANCE = 0.015
_DB_A_NEPER = 20 / math.log(10)


@dataclass(frozen=True)
class Train:
    """The fields are those of `PulseTrainModel`, but the gains in `shape` carry the level."""

    shape: np.ndarray
    width: float
    spread_db: float
    phase: str
    phase_step: float
    period: float
    timing: str
    jitter: float
    delay: float
    group: np.ndarray
    is_exact: bool  # whether nothing but noise is left once the pulses are taken out


class _Pulses(NamedTuple):
    """A row for each group. `errors` are the variances of a time and of a log gain, by chance."""

    times: np.ndarray
    gains: np.ndarray
    numbers: np.ndarray
    likeness: float
    errors: tuple[float, float]


def find_train(
    x: np.ndarray, flat: np.ndarray, cycle: Cycle | None
) -> tuple[Train, np.ndarray] | None:
    """The train of this cycle, or at random times; and `x` with NaN or nothing in place of it.

    `flat` is `x` whitened, and both have NaN at gaps.
    """
    start = 0
    if cycle:
        period = cycle.step * (len(cycle.phase) - 1) / np.ptp(cycle.phase)
        start = max(len(x) - int(max(_SPAN, _SPAN_PERIODS * period)), int(cycle.start), 0)
    z = _analytic(flat[start:])
    if not (power := np.abs(z) ** 2).any():
        return None
    places = periodic_places(power, cycle, start) if cycle else lone_places(power)
    if not places or not (pulses := _matched(z, power, places, is_periodic=bool(cycle))):
        return None
    phase, step, turns = _phase_law(pulses)
    pulses = pulses._replace(gains=pulses.gains * np.exp(-1j * turns[0]))
    # Neighbours of a fixed phase would add up in the mean, and others cancel.
    longest = places.spacing * 8 / 7 if phase == "fixed" else max(2 * places.spacing, 64)
    shape, width, rest = _shape_and_rest(x[start:], pulses, min(max(longest, 8), _LONGEST))
    level_db = _DB_A_NEPER * np.log(np.abs(pulses.gains))
    typical_db = np.median(level_db, axis=0)
    chance = pulses.errors[1] * _DB_A_NEPER**2
    shape[:, 1] += typical_db.max()
    offsets = np.median(pulses.times - pulses.times[:, :1], axis=0)
    starts = np.mean(pulses.times - offsets, axis=1)
    if cycle:
        period, _ = np.polyfit(pulses.numbers, starts, 1)
        phases = cycle.phase_at(start + starts)
        delay = np.angle(np.exp(2j * np.pi * phases).sum()) / (2 * np.pi) % 1 * period
        variance = _jitter_variance(starts, pulses.numbers) - pulses.errors[0] / len(offsets)
        jitter = min(math.sqrt(3 * max(variance, 0)), period / 2.1)
    else:
        period, delay, jitter = (
            mean_interval(len(places.samples), int(np.count_nonzero(power))),
            0,
            0,
        )
    train = Train(
        shape=shape,
        width=width,
        spread_db=math.sqrt(max(_trimmed_power(level_db - typical_db) - chance, 0)),
        phase=phase,
        phase_step=math.degrees(step),
        period=float(period),
        timing="periodic" if cycle else "random",
        jitter=jitter,
        delay=float(delay),
        group=np.column_stack(
            (offsets, typical_db - typical_db.max(), np.degrees(turns - turns[0]))
        ),
        is_exact=pulses.likeness > _EXACT_SHARE,
    )
    return train, np.concatenate((np.full(start, np.nan, x.dtype), rest))


def _analytic(x: np.ndarray) -> np.ndarray:
    """Complex, and 0 in gaps."""
    from scipy import fft, signal

    z = np.nan_to_num(x)
    if np.isrealobj(x):
        z = signal.hilbert(z, fft.next_fast_len(len(x)))[: len(x)]
    return np.where(np.isnan(x), 0, z).astype(np.complex64)


def _delayed(rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Each row, moved around its ends by a fraction of a sample."""
    from scipy import fft

    turns = np.multiply.outer(delays, np.fft.fftfreq(rows.shape[-1])).astype(np.float32)
    return fft.ifft(fft.fft(rows) * np.exp(np.complex64(-2j * np.pi) * turns))


def _cut(z: np.ndarray, times: np.ndarray, before: int, after: int) -> np.ndarray:
    """`windows` around times that lie between samples."""
    centres = np.rint(times).astype(np.int64)
    rows = windows(z, centres, before + _MARGIN, after + _MARGIN)
    return _delayed(rows, centres - times)[..., _MARGIN:-_MARGIN]


def _matched(z: np.ndarray, power: np.ndarray, places: Places, is_periodic: bool) -> _Pulses | None:
    """The times and gains at which one common shape fits the pulses best."""
    from scipy import signal

    samples, numbers = places.samples, places.numbers
    envelope = np.median(windows(power, samples.ravel()[-500:], 256, 256), axis=0)
    lobe = int(np.argmax(np.append(envelope[256:], 0) < envelope[256] / 2))
    half = int(max(min(_MATCHED_LOBES * lobe, places.spacing / 2 - 1), 2))
    reach, times = min(2 * lobe, half), samples.astype(float)
    for _ in range(3):
        common = _common_shape(_cut(z, times.ravel()[-2000:], half, half))
        match = signal.oaconvolve(z, common[::-1].conj(), "same")
        times = _peak_times(match, samples, reach)
    rows = _cut(z, times, half, half)
    gains = rows @ common.conj()
    noise = _noise_between(match, times, gains, places.spacing)
    energy = np.abs(gains) ** 2
    left = np.sum(np.abs(rows) ** 2, axis=-1) - energy
    # In a dense train the median power is that of the pulses, so what they leave is a bound too.
    background = min(2 * half * np.median(power[power > 0]) / math.log(2), np.median(left))
    likeness = energy / (energy + np.maximum(left - background, 0) + 1e-30)
    kept = np.median(energy, axis=1) > _DETECTED_SNR * noise
    kept &= (windows(power, samples, 1, 1) > 0).all(axis=(1, 2))
    if not is_periodic:
        if np.median(likeness) < _LIKENESS:
            return None
        kept &= likeness[:, 0] > _LIKENESS**2
    elif kept.sum() > 2:  # Another source's pulse may have stood in for one of these.
        starts = times.mean(axis=1)
        kept[kept] = _is_in_line(starts[kept], numbers[kept])
    if kept.sum() < max(_PRESENT_SHARE * len(kept), FEWEST_CYCLES - 1):
        return None
    times, gains, numbers = times[kept], gains[kept], numbers[kept]
    gain_error = float(np.mean(noise / np.maximum(np.abs(gains) ** 2, noise))) / 2
    time_error = gain_error / (2 * np.pi * _bandwidth(common)) ** 2
    chance = 2 * time_error / times.shape[1] + _ALIASING_VARIANCE
    if is_periodic and _jitter_variance(times.mean(axis=1), numbers) < chance:
        # The scatter of these times is that of their estimates, and would blur the shape.
        times, time_error = _on_grid(times, numbers), math.inf
        gains = _cut(z, times, half, half) @ common.conj()
    gains = gains / np.median(np.abs(gains))
    return _Pulses(times, gains, numbers, float(np.median(likeness)), (time_error, gain_error))


def _noise_between(
    match: np.ndarray, times: np.ndarray, gains: np.ndarray, spacing: float
) -> float:
    """The power of the matched filter's output between pulses, less what these ring into it."""
    values = _cut(match, times.ravel() + spacing / 2, 0, 0)[:-1, 0]
    neighbours = np.column_stack((gains.ravel()[:-1], gains.ravel()[1:]))
    values = values - neighbours @ np.linalg.lstsq(neighbours, values)[0]
    return float(np.median(np.abs(values) ** 2) / math.log(2)) + 1e-30


def _common_shape(rows: np.ndarray) -> np.ndarray:
    """The first principal component of the rows, each of which counts alike; of unit energy."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
    shape = rows[:, rows.shape[1] // 2].conj() @ rows
    for _ in range(4):
        shape = (rows @ shape.conj()).conj() @ rows
        shape /= max(np.linalg.norm(shape), 1e-30)
    return shape


def _peak_times(match: np.ndarray, samples: np.ndarray, reach: int) -> np.ndarray:
    """Where the magnitude is highest within `reach` of each sample."""
    lags = np.arange(-reach, reach + 1)
    nearest = samples + lags[np.abs(windows(match, samples, reach, reach)).argmax(axis=-1)]
    taps, steps = np.arange(-_MARGIN, _MARGIN + 1), np.linspace(-1, 1, 2 * _FINER + 1)
    apart = np.subtract.outer(taps, steps)
    between = np.sinc(apart) * np.cos(np.pi * apart / (2 * _MARGIN + 2)) ** 2
    power = np.abs(windows(match, nearest, _MARGIN, _MARGIN) @ between.astype(np.float32)) ** 2
    best = power[..., 1:-1].argmax(axis=-1)[..., None] + np.arange(3)
    low, top, high = np.moveaxis(np.take_along_axis(power, best, axis=-1), -1, 0)
    vertex = np.clip((high - low) / np.maximum(4 * top - 2 * (low + high), 1e-30), -1, 1)
    return nearest + steps[best[..., 1]] + vertex / _FINER


def _bandwidth(shape: np.ndarray) -> float:
    """The rms width of its spectrum."""
    power = np.abs(np.fft.fft(shape, 4 * len(shape))) ** 2
    return math.sqrt(np.cov(np.fft.fftfreq(len(power)), aweights=power, ddof=0))


def _jitter_variance(times: np.ndarray, numbers: np.ndarray) -> float:
    """From the intervals, which a drift leaves alone."""
    changes = np.diff(times - np.polyval(np.polyfit(numbers, times, 1), numbers))
    return _trimmed_power(changes) / 2


def _is_in_line(times: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """A mask of the times that are within a sample, or the usual jitter, of their neighbours'."""
    from scipy import ndimage

    early = times - numbers * np.median(np.diff(times) / np.diff(numbers))
    miss = np.abs(early - ndimage.median_filter(early, 9, mode="mirror"))
    return miss <= 1 + 6 * np.median(np.abs(np.diff(early)))


def _trimmed_power(values: np.ndarray) -> float:
    """The mean square without what lies beyond four standard deviations, as a stray impulse may."""
    sizes = np.abs(values)
    return float(np.mean(sizes[sizes <= 6 * np.median(sizes)] ** 2))


def _on_grid(times: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    offsets = np.median(times - times[:, :1], axis=0)
    starts = np.mean(times - offsets, axis=1)
    line = np.polyval(np.polyfit(numbers, starts, 1), numbers)
    drift = ndimage.uniform_filter1d(starts - line, _DRIFT_PULSES, mode="mirror")
    return (line + drift)[:, None] + offsets


def _phase_law(pulses: _Pulses) -> tuple[str, float, np.ndarray]:
    """The kind of phase, its step from period to period, and that of each pulse in a group."""
    units = np.exp(1j * np.angle(pulses.gains))
    follows = np.diff(pulses.numbers) == 1
    turn = np.mean((units[1:] * units[:-1].conj())[follows]) if follows.any() else 0j
    if abs(turn) > _COHERENCE**2:
        # The step is refined over the whole train, unless the phase wanders in that time.
        numbers = pulses.numbers - pulses.numbers[0]
        walked = np.unwrap(np.angle(units[:, 0] * np.exp(-1j * np.angle(turn) * numbers)))
        step = float(np.angle(turn) + np.polyfit(numbers, walked, 1)[0])
        within = np.angle(np.mean(units * units[:, :1].conj(), axis=0))
        if abs(np.sin(step)) * max(numbers[-1], 100) < 1:  # It moves by under a radian in all.
            step = np.pi * (np.cos(step) < 0)
        first = np.angle(np.mean(units[:, 0] * np.exp(-1j * step * numbers)))
        return "fixed", step, first + within
    if np.abs(doubled := np.mean(units**2, axis=0)).mean() > _COHERENCE**2:
        return "random-sign", 0.0, np.angle(doubled) / 2
    return "random", 0.0, np.zeros(len(doubled))


def _shape_and_rest(
    x: np.ndarray, pulses: _Pulses, longest: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The points of the shape at a gain of 1, its width, and `x` without the pulses."""
    z, times, gains = _analytic(x), pulses.times.ravel(), pulses.gains.ravel().astype(np.complex64)
    energy = float(np.sum(np.abs(gains) ** 2))
    before = math.ceil(LEAD * longest)
    rows = _cut(z, times, before, math.ceil(longest) - before)
    mean = gains.conj() @ rows / energy
    rows -= np.outer(gains, mean)
    width = width_of(mean, before, np.mean(np.abs(rows) ** 2, axis=0) / energy)
    # The model applies this window once more.
    window = pulse_window((np.arange(len(mean)) - before) / width + LEAD) ** 0.25
    kept = np.flatnonzero(window)
    before, window, mean, rows = before - kept[0], window[kept], mean[kept], rows[:, kept]

    made, padded = np.zeros(len(z), complex), np.pad(mean * window, _MARGIN)
    centres = np.rint(times).astype(np.int64)
    places = centres[:, None] + np.arange(len(padded)) - before - _MARGIN
    inside = (places >= 0) & (places < len(z))
    each = _delayed(np.outer(gains, padded), times - centres)
    np.add.at(made, places[inside], each[inside])
    rest = (x - (made.real if np.isrealobj(x) else made)).astype(x.dtype)

    size = 2 * max(len(mean), 64)
    frequencies = np.fft.fftshift(np.fft.fftfreq(size))
    spectra = np.fft.fftshift(np.fft.fft(np.vstack((mean, rows[-500:])) * window, size), axes=1)
    spectrum = spectra[0] * np.exp(2j * np.pi * frequencies * before)
    noise = np.mean(np.abs(spectra[1:]) ** 2, axis=0) / energy
    wanted = frequencies >= 0 if np.isrealobj(x) else slice(None)
    shape = fewest_points(frequencies[wanted], spectrum[wanted], noise[wanted])
    shape[-1, 0] = 0.5
    return shape, width, rest
