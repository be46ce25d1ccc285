"""The stages of the suppressor, on whole blocks.

A stream is taken as a steady Gaussian part, plus bursts that have a spectrum of their own and a
variance that changes with each sample. The engine gives the expected value of the bursts:

    bypass → spectra → detector → chain → Wiener filter

Real samples go through as complex ones. No result depends on how many blocks come at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.suppression.bypass import Bypass
from gsstream.suppression.chain import Chain
from gsstream.suppression.detector import Detection, Detector
from gsstream.suppression.history import History
from gsstream.suppression.spectra import Spectra
from gsstream.suppression.steady import Keying, Level
from gsstream.suppression.wiener import ACTING_GAIN, Wiener

LATE_BLOCKS = 5  # One for the bypass, and two each for the spectra and the detector.
# The median bin stands for the background. Where most of the band is empty, as in a receiver's
# audio, that is too low; so it is at least this share of the steady power.
_LEAST_BACKGROUND = 1 / 16


class Estimate(NamedTuple):
    """Arrays of the shape (samples, channels)."""

    bursts: np.ndarray
    variance: np.ndarray  # of what the output has besides its signals
    acted: np.ndarray


@dataclass
class Channel:
    bypass: Bypass
    samples: History  # from the bypass
    spectra: Spectra
    detector: Detector
    chain: Chain
    wiener: Wiener

    @classmethod
    def start(cls, block: int) -> "Channel":
        samples = History.of(LATE_BLOCKS, block, dtype=np.complex64)
        stages = Spectra.start(block), Detector.start(block), Chain.start(), Wiener.start()
        return cls(Bypass.start(block), samples, *stages)

    def detect(self, blocks: np.ndarray, is_real: bool) -> tuple[np.ndarray, Detection]:
        rest = self.bypass.process(blocks)
        scene = self.spectra.process(rest, blocks, is_real)
        samples = self.samples.extend(rest)
        return samples, self.detector.process(samples[2:], scene, is_real)

    def estimate(
        self, samples: np.ndarray, detection: Detection, others: np.ndarray | None
    ) -> Estimate:
        block = samples.shape[1]
        gains = self.chain.gains(detection.powers, detection.freedom, others, block)
        bursts, variance = self.wiener.process(samples, detection, gains)
        ordered = np.sort(detection.steady, axis=1)
        median = ordered[:, ordered.shape[1] // 2]
        background = np.maximum(median, _LEAST_BACKGROUND * ordered.mean(axis=1))
        variance.reshape(-1, block)[:] += background.astype(np.float32)[:, None]
        return Estimate(bursts, variance, (gains[:, :block] < ACTING_GAIN).ravel())


def estimate(channels: list[Channel], blocks: np.ndarray, is_real: bool) -> list[Estimate]:
    """For complex64 of the shape (channels, blocks, samples), `LATE_BLOCKS` late."""
    found = [channel.detect(own, is_real) for channel, own in zip(channels, blocks, strict=True)]
    if len(channels) == 1:
        return [channels[0].estimate(*found[0], None)]
    # Limited, or the sum would lose the other channels beside one huge burst.
    powers = [np.minimum(detection.powers, 1e4) for _, detection in found]
    together = sum(powers[1:], powers[0])
    return [
        channel.estimate(*pair, (together - own) / (len(channels) - 1))
        for channel, pair, own in zip(channels, found, powers, strict=True)
    ]


STAGES = Channel, Bypass, Spectra, Keying, Level, Detector, Chain, Wiener, History
