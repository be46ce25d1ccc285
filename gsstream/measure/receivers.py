"""The noise that a family of receivers would hear, and the receiver error between two noises.

A receiver takes symbols of `window` samples through a Hann filter on one frequency, and joins them
into packets. An uncoded packet is lost to its loudest symbol, and a coded one to its mean power.
The signal level that it needs is then the noise level that a given share of packets exceed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.measure.samples import runs, with_gaps

# The receivers that the error counts, in samples a symbol and shares of packets lost.
SCORED_WINDOWS, SCORED_LOSSES = (1, 8, 32, 128), (0.5, 0.1, 0.01, 0.001)
_FEWEST_LOST = 10  # A loss rate is scored if the recording holds this many lost packets.
_STOP_BAND_DB = 35  # No receiver listens in a band this far below the loudest.
_SCORED_BANDS = 15  # Bands are evenly spaced, and at least this many where the window has them.

# A longer window is measured too, for hum and steep spectra.
WINDOWS = (*SCORED_WINDOWS, 512)
_LONG_WINDOW_BANDS = 32  # They crowd towards 0 Hz, where spectra are steepest.
# Symbols a packet, and whether their mean counts instead of their peak.
PACKETS = ((1, False), (16, False), (16, True), (256, False), (256, True))
_PACKET_RATIO = 16
# Single samples show the amplitude curve, which is followed in finer steps and further out.
AMPLITUDE_LOSSES = (0.5, 0.25, 0.1, 0.03, 0.01, 0.003, 0.001, 3e-4, 1e-4, 3e-5, 1e-5)
_FEWEST_MEASURED = 5  # packets beyond a level, for that level to say anything

CHUNK = WINDOWS[-1] // 2 * PACKETS[-1][0]  # samples; it holds whole packets of every receiver
_OVERLAP = WINDOWS[-1] // 2

# A float32's exponent and top three mantissa bits number its bin, so bins are about 0.4 dB wide.
_SHIFT, BINS = 20, 2048
_EDGES_DB = 10 * np.log10(
    np.clip((np.arange(BINS + 1, dtype=np.uint32) << _SHIFT)[:2040].view(np.float32), 1e-45, None)
    .astype(float)
    .take(range(BINS + 1), mode="clip")
)

ROW = np.dtype([("window", int), ("band", int), ("packet", int), ("loss", float)])


class ReceiverError(NamedTuple):
    """By how many dB a noise misleads a receiver. The worst is the 95th percentile."""

    mean: float
    worst: float


def receiver_error(recording: ArrayLike, synthetic: ArrayLike) -> ReceiverError:
    """How far off a receiver's needed signal level is, if it is tested in `synthetic` noise.

    Parameters
    ----------
    recording, synthetic : array_like
        Both real or both complex, at the same rate. NaN marks a gap, and the mean is taken off.
        `synthetic` should be several times the longer, so that it adds little scatter of its own.

    Returns
    -------
    ReceiverError
        `mean` and `worst`, in dB, over wideband and narrowband receivers, short and long packets,
        coded and uncoded, at packet loss rates from 50 % to 0.1 %.

    Raises
    ------
    InputError
        If one is real and the other complex, or either is too short to be scored.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=100_000)
    >>> print(f"{receiver_error(x, 2 * x).mean:.1f} dB")
    6.0 dB
    """
    if np.iscomplexobj(recording) != np.iscomplexobj(synthetic):
        raise InputError("one noise is real and the other complex")
    levels = LevelCounter.of(recording).levels()
    return levels.error(LevelCounter.of(synthetic).levels_at(levels.rows)[0])


@dataclass(frozen=True)
class Levels:
    """For each receiver and loss rate in `rows`, the noise level in dB and the packets lost.

    A row's band is a position in `band_bins`, and its packet one in `PACKETS`.
    """

    rows: np.ndarray
    level_db: np.ndarray
    lost: np.ndarray
    is_complex: bool

    def subset(self, kept: np.ndarray | slice) -> "Levels":
        return Levels(self.rows[kept], self.level_db[kept], self.lost[kept], self.is_complex)

    def depth_db(self) -> np.ndarray:
        """How far each row's band lies below the loudest band of its window."""
        depth = np.zeros(len(self.rows))
        for window in np.unique(self.rows["window"]):
            here = self.rows["window"] == window
            floor = self.level_db[here & (self.rows["packet"] == 0) & (self.rows["loss"] == 0.5)]
            depth[here] = floor.max() - floor[self.rows["band"][here]]
        return depth

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """`weights`, scaled so that the bands of one receiver and loss rate sum to 1."""
        receiver = self.rows["window"] * len(PACKETS) + self.rows["packet"] + self.rows["loss"]
        _, group = np.unique(receiver, return_inverse=True)
        return weights / np.maximum(np.bincount(group, weights), 1e-9)[group]

    def scored(self, other_db: np.ndarray, losses: Sequence[float] = SCORED_LOSSES) -> np.ndarray:
        """A mask of the rows that count towards the error of these other levels."""
        counted = np.isin(self.rows["loss"], losses) & (self.lost >= _FEWEST_LOST)
        counted &= np.isfinite(other_db) & np.isin(self.rows["window"], SCORED_WINDOWS)
        depth = self.depth_db()
        for window in SCORED_WINDOWS:
            here = self.rows["window"] == window
            bins = band_bins(window, self.is_complex)
            scored = np.isin(bins, _spread_bins(window, self.is_complex, _SCORED_BANDS))
            counted[here] &= scored[self.rows["band"][here]]
            if counted[here].any():
                counted[here] &= depth[here] < depth[here & counted].min() + _STOP_BAND_DB
        return counted

    def error(self, other_db: np.ndarray, losses: Sequence[float] = SCORED_LOSSES) -> ReceiverError:
        """The receiver error of a noise that has the levels `other_db` in the same rows."""
        counted = self.scored(other_db, losses)
        if not counted.any():
            raise InputError("there are too few samples to score")
        errors = np.abs(other_db - self.level_db)[counted]
        weights = self.shares(counted.astype(float))[counted]
        worst = np.quantile(errors, 0.95, weights=weights, method="inverted_cdf")
        return ReceiverError(float(np.average(errors, weights=weights)), float(worst))

    def amplitude_rows(self) -> np.ndarray:
        """A mask of the rows that are single samples."""
        return (self.rows["window"] == 1) & (self.rows["packet"] == 0)


@dataclass
class LevelCounter:
    """Histograms of every receiver's packet levels, in constant memory, however a stream is cut."""

    is_complex: bool
    counts: list[np.ndarray] = field(default_factory=list)  # for each of `WINDOWS`
    pending: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        self.pending = self.pending.astype(np.complex64 if self.is_complex else np.float32)
        self.counts = self.counts or [
            np.zeros((len(PACKETS), len(band_bins(window, self.is_complex)), BINS))
            for window in WINDOWS
        ]

    @classmethod
    def of(cls, samples: ArrayLike) -> Self:
        """The counts of an array without its mean, in which NaN marks a gap."""
        x = with_gaps(samples)
        counter = cls(np.iscomplexobj(x))
        counter.update(x - np.nanmean(x) if np.isfinite(x).any() else x)
        counter.gap()
        return counter

    def update(self, samples: np.ndarray) -> None:
        """Count samples that follow the last ones. NaN marks a gap."""
        missing = np.isnan(samples)
        if not missing.any():
            return self._extend(samples)
        for number, run in enumerate(runs(samples)):
            if number or missing[0]:
                self.gap()
            self._extend(run)
        if missing[-1]:
            self.gap()

    def _extend(self, samples: np.ndarray) -> None:
        x = np.concatenate((self.pending, samples), dtype=self.pending.dtype)
        whole = max(len(x) - _OVERLAP, 0) // CHUNK * CHUNK
        for start in range(0, whole, CHUNK):
            self._count(x[start : start + CHUNK + _OVERLAP], CHUNK)
        self.pending = x[whole:].copy()

    def gap(self) -> None:
        """End a run of consecutive samples. No symbol or packet spans a gap."""
        if len(self.pending):
            self._count(self.pending, len(self.pending))
            self.pending = self.pending[:0]

    def _count(self, x: np.ndarray, length: int) -> None:
        for window, histograms in zip(WINDOWS, self.counts, strict=True):
            packets = packet_powers(symbol_powers(x[: length + window // 2], window))
            for powers, counts in zip(packets, histograms, strict=True):
                count_powers(powers, counts)

    def absorb(self, newer: Self, fade: float) -> None:
        """Multiply these counts by `fade`, and move those of `newer` here."""
        for counts, more in zip(self.counts, newer.counts, strict=True):
            _absorb(counts.ravel(), more.ravel(), fade)

    def levels(self) -> Levels:
        """Every level that has enough packets beyond it."""
        rows = _all_rows(self.is_complex)
        levels = Levels(rows, *self.levels_at(rows), self.is_complex)
        return levels.subset(levels.lost >= _FEWEST_MEASURED)

    def levels_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level in dB of each row, NaN if no packet lies beyond it, and the packets lost."""
        level_db, lost = np.empty(len(rows)), np.empty(len(rows))
        for window, counts in zip(WINDOWS, self.counts, strict=True):
            here = rows[mask := rows["window"] == window]
            histograms = here["packet"] * counts.shape[1] + here["band"]
            level_db[mask], lost[mask] = exceeded(
                counts.reshape(-1, BINS), histograms, here["loss"]
            )
        return np.where(lost >= 1, level_db, np.nan), lost


@cache
def band_bins(window: int, is_complex: bool) -> np.ndarray:
    """The frequencies at which receivers of this window listen, in cycles a window."""
    if window == 1:
        return np.zeros(1, int)
    if window in SCORED_WINDOWS:
        # A Hann filter is two bins wide, so every second bin still covers the whole spectrum.
        return _spread_bins(window, is_complex, window // 2 if is_complex and window > 32 else 31)
    count = _LONG_WINDOW_BANDS // (1 + is_complex)
    bins = np.unique(np.geomspace(1, window // 2 - 1, count).round().astype(int))
    return np.concatenate((bins, window - bins[::-1])) if is_complex else bins


@cache
def _all_rows(is_complex: bool) -> np.ndarray:
    rows = [
        (window, band, packet, loss)
        for window in WINDOWS
        for packet in range(len(PACKETS))
        for loss in (AMPLITUDE_LOSSES if (window, packet) == (1, 0) else SCORED_LOSSES)
        for band in range(len(band_bins(window, is_complex)))
    ]
    return np.array(rows, ROW)


def _spread_bins(window: int, is_complex: bool, fewest: int) -> np.ndarray:
    bins = np.arange(window) if is_complex or window == 1 else np.arange(1, window // 2)
    return bins[:: max(1, len(bins) // fewest)]


@cache
def band_filters(window: int, is_complex: bool) -> np.ndarray:
    """The matched filter of each band, as a row."""
    time = np.arange(window) / window
    taper = np.sin(np.pi * time) ** 2 if window > 1 else 1
    filters = taper * np.exp(-2j * np.pi * np.outer(band_bins(window, is_complex), time))
    return filters.astype(np.complex64)


@cache
def _half_filters(window: int, is_complex: bool) -> np.ndarray:
    """Real rows, for I and Q of each half of each filter, that act on interleaved rails."""
    filters = band_filters(window, is_complex)
    if is_complex:
        filters = np.stack((filters, 1j * filters), axis=-1).reshape(len(filters), -1)
    halves = np.split(np.concatenate((filters.real, filters.imag)), 2, axis=1)
    return np.ascontiguousarray(np.concatenate(halves))


def symbol_powers(x: np.ndarray, window: int) -> np.ndarray:
    """The power in each band (rows) of symbols that overlap by half, from float32 or complex64."""
    is_complex = np.iscomplexobj(x)
    if window == 1:
        with np.errstate(over="ignore"):
            return (x.real**2 + x.imag**2 if is_complex else x**2)[None]
    # One matrix product over half-symbols is several times faster than a short FFT of each symbol.
    filters, hop = _half_filters(window, is_complex), window // 2
    halves = x[: len(x) // hop * hop].view(np.float32).reshape(-1, filters.shape[1])
    return _join_halves(filters @ halves.T)


def packet_powers(symbols: np.ndarray) -> Iterator[np.ndarray]:
    """The power that counts in each band (rows) and packet, for each of `PACKETS`."""
    yield (peaks := symbols)
    means = symbols
    for _ in range(len(PACKETS) // 2):
        peaks, means = _join_symbols(peaks, means)
        yield from (peaks, means)


@kernel(fastmath=True)
def _join_halves(products: np.ndarray) -> np.ndarray:
    bands = len(products) // 4
    powers = np.empty((bands, max(products.shape[1] - 1, 0)), np.float32)
    for band in range(bands):
        i_first, q_first = products[band], products[bands + band]
        i_second, q_second = products[2 * bands + band, 1:], products[3 * bands + band, 1:]
        for n in range(powers.shape[1]):
            i, q = i_first[n] + i_second[n], q_first[n] + q_second[n]
            powers[band, n] = i * i + q * q
    return powers


@kernel(fastmath=True)
def _join_symbols(peaks: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = len(peaks), peaks.shape[1] // _PACKET_RATIO
    new_peaks, new_means = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for band in range(shape[0]):
        for packet in range(shape[1]):
            peak = total = np.float32(0)
            for n in range(packet * _PACKET_RATIO, (packet + 1) * _PACKET_RATIO):
                peak = max(peak, peaks[band, np.uint64(n)])
                total += means[band, np.uint64(n)]
            new_peaks[band, packet], new_means[band, packet] = peak, total / _PACKET_RATIO
    return new_peaks, new_means


@kernel()
def _absorb(counts: np.ndarray, more: np.ndarray, fade: float) -> None:
    for n in range(len(counts)):
        # A count that has faded to nothing is dropped, which keeps checkpoints small.
        counts[n] = more[n] + (counts[n] * fade if counts[n] > 1e-3 else 0)
        more[n] = 0


@kernel()
def count_powers(powers: np.ndarray, counts: np.ndarray) -> None:
    """Add each row of float32 `powers` to the same row of `counts`, which has `BINS` columns."""
    for row in range(len(powers)):
        bits, histogram = powers[row].view(np.uint32), counts[row]
        for n in range(len(bits)):
            histogram[np.uint64(bin_of(bits[n]))] += 1


@kernel(inline="always")
def bin_of(bits: int) -> int:
    """The histogram bin of the float32 power that has these bits."""
    return (bits >> _SHIFT) & (BINS - 1)


def exceeded(
    counts: np.ndarray, histograms: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The level in dB that each share exceeds, in these rows of `counts`, and the count beyond."""
    beyond = shares * counts.sum(axis=1)[histograms]
    places = _place_from_top(counts, np.ascontiguousarray(histograms), beyond)
    return np.interp(places, np.arange(BINS + 1), _EDGES_DB), beyond


@kernel(fastmath=True)
def highest_bin(histogram: np.ndarray) -> int:
    """The last bin with a count, found in strides since most bins are empty."""
    end = BINS
    while end > 64 and not histogram[end - 64 : end].sum():
        end -= 64
    return end - 1


@kernel()
def _place_from_top(counts: np.ndarray, histograms: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    places = np.zeros(len(beyond))
    tops = [highest_bin(histogram) for histogram in counts]
    for n in range(len(beyond)):
        histogram, left = counts[histograms[n]], beyond[n]
        for code in range(tops[histograms[n]], -1, -1):
            if histogram[code] > left:
                places[n] = code + 1 - left / histogram[code]
                break
            left -= histogram[code]
    return places
