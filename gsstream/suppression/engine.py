"""The stages of the suppressor, on whole blocks.

A stream is taken as a steady Gaussian part, plus bursts that have a spectrum of their own and a
variance that changes with each sample. The engine gives the expected value of the bursts:

    bypass → spectra → detector → chain → Wiener filter → audit

Real samples go through as complex ones. No result depends on how many blocks come at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gsstream.suppression.audit import Audit
from gsstream.suppression.bypass import Bypass
from gsstream.suppression.chain import Chain
from gsstream.suppression.detector import LOOK_AHEAD, ORDER, Detection, Detector
from gsstream.suppression.history import CELLS, USUAL_BLOCK, History, cell_powers
from gsstream.suppression.keying import Keying
from gsstream.suppression.spectra import Spectra
from gsstream.suppression.steady import Level
from gsstream.suppression.vectors import BINS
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


class _Found(NamedTuple):
    samples: np.ndarray  # from the bypass, from one block before those of the detection
    detection: Detection
    cells: tuple[np.ndarray, np.ndarray]  # the newest powers, without and with the peaks


@dataclass
class Channel:
    bypass: Bypass
    samples: History  # from the bypass
    spectra: Spectra
    detector: Detector
    chain: Chain
    wiener: Wiener
    audit: Audit

    @classmethod
    def start(cls, block: int) -> "Channel":
        samples = History.of(LATE_BLOCKS, block, dtype=np.complex64)
        stages = Spectra.start(block), Detector.start(block), Chain.start(), Wiener.start()
        return cls(Bypass.start(block), samples, *stages, Audit.start(LATE_BLOCKS))

    def detect(self, blocks: np.ndarray, is_real: bool) -> _Found:
        rest = self.bypass.process(blocks)
        cells = cell_powers(rest), cell_powers(blocks)
        scene, samples = self.spectra.process(rest, cells, is_real), self.samples.extend(rest)
        detection = self.detector.process(samples[2:], scene, is_real)
        return _Found(samples, detection, cells)

    def estimate(self, found: _Found, others: np.ndarray | None, is_real: bool) -> Estimate:
        samples, detection, cells = found
        block, freedom = samples.shape[1], detection.bandwidth * np.float32(2 - is_real)
        gains = self.chain.gains(detection.powers, freedom, others, block)
        bursts, variance = self.wiener.process(samples, detection, gains)
        acted = (gains[:, :block] < ACTING_GAIN).ravel()
        allowed = self.audit.allows(bursts.reshape(-1, block), cells, detection)
        if not allowed.all():
            for values in bursts, variance, acted:
                values.reshape(len(allowed), -1)[~allowed] = 0
        ordered = np.sort(detection.steady, axis=1)
        median = ordered[:, ordered.shape[1] // 2]
        background = np.maximum(median, _LEAST_BACKGROUND * ordered.mean(axis=1))
        variance.reshape(-1, block)[:] += background.astype(np.float32)[:, None]
        return Estimate(bursts, variance, acted)


def estimate(channels: list[Channel], blocks: np.ndarray, is_real: bool) -> list[Estimate]:
    """For complex64 of the shape (channels, blocks, samples), `LATE_BLOCKS` late."""
    found = [channel.detect(own, is_real) for channel, own in zip(channels, blocks, strict=True)]
    if len(channels) == 1:
        return [channels[0].estimate(found[0], None, is_real)]
    # Limited, or the sum would lose the other channels beside one huge burst.
    powers = [np.minimum(each.detection.powers, 1e4) for each in found]
    together = sum(powers[1:], powers[0])
    return [
        channel.estimate(each, (together - own) / (len(channels) - 1), is_real)
        for channel, each, own in zip(channels, found, powers, strict=True)
    ]


def compile_last_stages() -> None:
    """For another process to do, while this one compiles the first stages."""
    block, spectra = USUAL_BLOCK, np.ones((1, BINS))
    powers, cells = np.ones((1, block + LOOK_AHEAD), np.float32), np.ones(CELLS, np.float32)
    whitener = np.zeros((1, ORDER + 1), np.complex64)
    detection = Detection(powers, np.ones(1, np.float32), whitener, spectra, spectra)
    found = _Found(np.zeros((3, block), np.complex64), detection, (cells, cells))
    Channel.start(block).estimate(found, None, False)


STAGES = Channel, Bypass, Spectra, Keying, Level, Detector, Chain, Wiener, Audit, History
