"""Kernels that trace a level back to the samples and the parts that set it.

The slope of a quantile against a parameter is the mean slope of the packets that lie at that
quantile. So one simulation gives every slope, where finite differences would need one each.
"""

import numpy as np

from gsstream.jit import kernel
from gsstream.measure.receivers import BINS, bin_of, highest_bin

PICKS = 24  # packets a level; their mean slope is good to about a fifth, which a step forgives
RING = 48  # samples of a filter's response that are searched for the cause of an output


@kernel()
def pick_packets(
    powers: np.ndarray, counts: np.ndarray, bands: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """For each band and count `beyond` a level, packets near that level from all over; else -1."""
    picks = np.full((len(bands), PICKS), -1, np.int64)
    for band in range(len(powers)):
        rows = np.flatnonzero(bands == band)
        wanted, spacing = np.zeros(BINS, np.uint16), np.ones(len(rows))
        top = highest_bin(counts[band])
        for n, row in enumerate(rows):
            reach = min(max(0.1 * beyond[row], PICKS), 0.5 * beyond[row])
            above = near = 0.0
            for code in range(top, -1, -1):
                above += counts[band, code]
                if above > beyond[row] - reach:
                    wanted[code] |= 1 << n
                    near += counts[band, code]
                if above > beyond[row] + reach:
                    break
            spacing[n] = max(near / PICKS, 1)
        seen, taken = np.zeros(len(rows)), np.zeros(len(rows), np.int64)
        bits = powers[band].view(np.uint32)
        for packet in range(len(bits)):
            marks, n = np.int64(wanted[np.uint64(bin_of(bits[packet]))]), 0
            while marks:
                if marks & 1:
                    seen[n] += 1
                    if seen[n] > (taken[n] + 0.5) * spacing[n] and taken[n] < PICKS:
                        picks[rows[n], taken[n]] = packet
                        taken[n] += 1
                marks, n = marks >> 1, n + 1
    return picks


@kernel()
def pick_symbols(
    symbols: np.ndarray, bands: np.ndarray, packets: np.ndarray, size: int, is_mean: bool
) -> np.ndarray:
    """The symbol that stands for each packet: its peak, or one drawn in proportion to power."""
    picks = packets.copy()
    for row in range(len(bands)):
        for n in range(PICKS):
            if packets[row, n] >= 0:
                start = packets[row, n] * size
                powers = symbols[bands[row], start : start + size]
                picks[row, n] = start + (_draw(powers, row + n) if is_mean else np.argmax(powers))
    return picks


@kernel(fastmath=True)
def trace(
    outputs: np.ndarray,
    inputs: np.ndarray,
    rings: np.ndarray,
    heard: np.ndarray,
    slopes: np.ndarray,
    filters: np.ndarray,
    bands: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each part's share in the symbols that begin at `starts`, and the input sample behind it.

    `outputs` and `inputs` are those of each part's filter, and `rings` its squared response.
    The receiver gets `heard`, each sample of which follows the sum of the outputs by `slopes`.
    """
    parts, window = len(outputs), filters.shape[1]
    shares = np.zeros((parts, len(bands), PICKS), np.float32)
    times = np.zeros((parts, len(bands), PICKS), np.int64)
    powers, causes = np.empty(window, np.float32), np.empty(RING, np.float32)
    for row in range(len(bands)):
        taps = filters[bands[row]]
        for n in range(PICKS):
            start = starts[row, n]
            if start < 0:
                continue
            whole, follows = np.complex64(0), slopes[start : start + window]
            for k in range(window):
                whole += taps[k] * heard[start + k]
            for part in range(parts):
                x, total = outputs[part, start : start + window], np.complex64(0)
                for k in range(window):
                    term = taps[k] * (x[k] * follows[k])
                    total += term
                    powers[k] = term.real * term.real + term.imag * term.imag
                shares[part, row, n] = (total / whole).real if whole != 0 else 0
                time = start + _draw(powers, row + n)
                for lag in range(RING):
                    cause = inputs[part, time - lag]
                    causes[lag] = rings[part, lag] * (cause.real**2 + cause.imag**2)
                times[part, row, n] = max(time - _draw(causes, 7 * row + 3 * n), 0)
    return shares, times


@kernel(fastmath=True)
def _draw(weights: np.ndarray, number: int) -> int:
    """An index with a probability in proportion to its weight, from a golden-ratio sequence."""
    left = np.float32((number * 0.6180339887 + 0.3) % 1) * weights.sum()
    for index in range(len(weights)):
        left -= weights[index]
        if left < 0:
            return index
    return len(weights) - 1
