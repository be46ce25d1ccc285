"""Transmissions to put on top of a known noise, so that its measurement has a right answer."""

import numpy as np
from scipy import fft, signal


def _shaped(rng, count, width, symbols, pulse):
    """Random symbols at `width` a sample, through a pulse that is given by its spectrum."""
    step = max(round(1 / width), 2)
    train = np.zeros(count, complex)
    train[::step] = rng.choice(symbols, len(train[::step]))
    return fft.ifft(fft.fft(train) * pulse(fft.fftfreq(count) * step))


def _held(rng, count, width, symbols):
    step = max(round(1 / width), 2)
    return rng.choice(symbols, count // step + 1).repeat(step)[:count]


def _turning(frequency):
    return np.exp(2j * np.pi * np.cumsum(frequency))


def _speech(rng, count, width):
    """Noise of that width, in syllables."""
    syllables = signal.resample(rng.random(count // 4000 + 2) + 0.2, count)
    return ofdm(rng, count, width) * syllables


def ofdm(rng, count, width):
    return fft.ifft(np.exp(2j * np.pi * rng.random(count)) * (abs(fft.fftfreq(count)) < width / 2))


def _root_raised_cosine(f):
    return np.cos(np.pi / 2 * np.clip((abs(f) - 0.325) / 0.35, 0, 1))


# Each gives complex baseband that is about `width` cycles a sample wide.
MODULATIONS = {
    "OFDM": ofdm,
    "QPSK": lambda rng, n, w: _shaped(rng, n, w / 1.35, [1, 1j, -1, -1j], _root_raised_cosine),
    "square BPSK": lambda rng, n, w: _held(rng, n, w / 2, [1.0, -1.0]) + 0j,
    "FSK": lambda rng, n, w: _turning(_held(rng, n, w / 3, [w / 4, -w / 4])),
    "slow FSK": lambda rng, n, w: _turning(_held(rng, n, 1 / 400, [w / 8, -w / 8])),
    "FM": lambda rng, n, w: _turning(w / 6 * _unit(_speech(rng, n, w / 2).real)),
    "SSB": _speech,
    "chirps": lambda rng, n, w: _turning(w * (np.arange(n) % 700 / 700 - 0.5)),
    "carrier": lambda rng, n, w: np.ones(n, complex),
}


def _unit(x):
    return x / np.sqrt(np.mean(abs(x) ** 2))


def keying(rng, count, shortest, longest, share):
    """A mask that is on for about this share of the time, and may begin on. Lengths in samples."""
    lengths = rng.uniform(shortest, longest, 2 * count // shortest + 4)
    lengths[::2] *= 1 / share - 1
    edges = np.cumsum(lengths) - rng.uniform(0, lengths[:2].sum())
    return np.searchsorted(edges, np.arange(count), "right") % 2 == 1


def transmission(rng, like, modulation, centre, width, power):
    """As many samples as `like`, and real if those are. Frequencies are in cycles a sample."""
    count = len(like)
    x = MODULATIONS[modulation](rng, fft.next_fast_len(count), width)[:count]
    x = x * np.exp(2j * np.pi * centre * np.arange(count))
    return np.sqrt(power) * _unit(x if np.iscomplexobj(like) else x.real)
