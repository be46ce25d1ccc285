"""What a suppressor gains for a signal in some noise, by none of the suppressor's code.

An OFDM-like signal is added in a band. Its SNR is taken from its coherence with the output, so
distortion counts, and a fixed filter does not.
"""

import numpy as np
from scipy import fft, signal

# The signal is as strong as the background in its band: alone, or beside a carrier or a modulated
# station that is 30 dB stronger. Or it is itself 20 dB stronger.
CASES = ("weak", "carrier", "neighbour", "strong")
_BINS_IN_BAND = 16


def background_power(noise, band):
    """Within a band, in cycles a sample, from the quietest 30 % of short spectra."""
    low, high = band
    sides = {"return_onesided": np.isrealobj(noise)}
    frequencies, _, power = signal.spectrogram(noise, 1, "hann", round(8 / (high - low)), **sides)
    quiet = np.quantile(power[(low <= frequencies) & (frequencies <= high)], 0.3, axis=1)
    return quiet.mean() / -np.log1p(-0.3) * (high - low)


def _station(like, low, high, random):
    """Of unit power. With no width it is a carrier."""
    inside = np.zeros(len(like))
    inside[np.arange(round(low * len(like)), round(high * len(like)) + 1)] = 1
    made = fft.ifft(inside * (random.normal(size=(len(like), 2)) @ [1, 1j]))
    made = made if np.iscomplexobj(like) else made.real
    return made / made.std()


class Scene:
    def __init__(self, noise, band, case, seed=0):
        random, (low, high) = np.random.default_rng(seed), band
        level, width = np.sqrt(background_power(noise, band)), high - low
        wanted = _station(noise, low, high, random) * level * (10 if case == "strong" else 1)
        self.received = noise + wanted
        if case in ("carrier", "neighbour"):
            centre, half = high + width / 4, width / 20 * (case == "neighbour")
            self.received += _station(noise, centre - half, centre + half, random) * level * 10**1.5
        self._segment = round(_BINS_IN_BAND / width)
        frequencies, margin = fft.fftfreq(self._segment), 2 / self._segment
        self._inside = (low + margin < frequencies) & (frequencies < high - margin)
        self._wanted = self._spectra(wanted)
        self._before = self._snr_db(self.received)

    def gain_db(self, output):
        return self._snr_db(output) - self._before

    def _spectra(self, x):
        """Without the first tenth, in which a suppressor may learn."""
        frames = np.lib.stride_tricks.sliding_window_view(x[len(x) // 10 :], self._segment)
        window = signal.get_window("blackmanharris", self._segment)
        return fft.fft(frames[:: self._segment // 4] * window)[:, self._inside]

    def _snr_db(self, x):
        heard, wanted = self._spectra(x), self._wanted
        coherent = abs(np.sum(heard * wanted.conj(), axis=0)) ** 2 / np.sum(
            abs(wanted) ** 2, axis=0
        )
        return np.mean(10 * np.log10(coherent / (np.sum(abs(heard) ** 2, axis=0) - coherent)))

    def classical_gains_db(self):
        """Of a clipper and of a blanker, each at the best of its thresholds for this very scene."""
        x = self.received
        size = np.maximum(abs(x), 1e-300)
        limits = np.median(size) * np.array([1.5, 2, 3, 4.5, 7, 10, 20])
        clipper = max(self.gain_db(x * np.minimum(limit / size, 1)) for limit in limits)
        return clipper, max(self.gain_db(x * (size < limit)) for limit in limits[2:])
