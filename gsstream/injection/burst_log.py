"""Where the bursts of the added noise fell."""

from dataclasses import dataclass

import numpy as np

from gsstream.measure.bursts import DEFAULT_THRESHOLD, BurstFinder, Bursts


@dataclass(frozen=True)
class InjectedBurst:
    """A run of noise samples above the burst threshold, on any channel.

    Attributes
    ----------
    start, length : int
        The index of its first sample, and the number of its samples.
    peak : float
        The largest magnitude of the noise, in the signal's units.
    """

    start: int
    length: int
    peak: float


class BurstLog:
    """Keeps bursts until they are taken. It does nothing before `begin`."""

    def __init__(self) -> None:
        self.finder: BurstFinder | None = None
        self.threshold = DEFAULT_THRESHOLD
        self._bursts: list[InjectedBurst] = []

    def begin(self, threshold: float, index: int) -> None:
        self.finder, self.threshold = self.finder or BurstFinder(0.0), threshold
        if index != self.finder.index:
            self._keep(self.finder.gap(index - self.finder.index))

    def update(self, noise: np.ndarray, gain: float, background_deviation: float) -> None:
        """Take the next noise, and its background's standard deviation, both before the gain."""
        if self.finder:
            with np.errstate(over="ignore", invalid="ignore"):
                magnitude = np.abs(noise) if noise.ndim == 1 else np.abs(noise).max(axis=1)
                self.finder.threshold = self.threshold * gain * background_deviation
                self._keep(self.finder.update(magnitude * np.float64(gain)))

    def take(self, final: bool) -> list[InjectedBurst]:
        if final and self.finder:
            self._keep(self.finder.flush())
        taken, self._bursts = self._bursts, []
        return taken

    def _keep(self, found: Bursts) -> None:
        columns = found.start.tolist(), found.length.tolist(), found.peak.tolist()
        self._bursts += map(InjectedBurst, *columns)
