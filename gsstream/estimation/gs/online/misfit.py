"""What the `auto` method keeps of a stream while its noise is not GS."""

from dataclasses import dataclass

import numpy as np

from gsstream.measure.spans import Span

# A trial of whether the noise has become GS takes a tenth of a second or two. So each wait is this
# many times the last: one span, in case a change lay inside the first, then 32 and 1,024.
_BACKOFF = 32
_LONGEST_WAIT = 2**26  # samples, over which a trial costs a few nanoseconds each
# A change alarm brings the next trial forward. The waits between those grow likewise, up to this.
_LONGEST_DEAFNESS = 2**24
_JUMP = 3.0  # interquartile ranges, or 4 standard deviations: an offset this far off is a new one
_OFFSET_SAMPLES = 2048  # of each span; their median is within 0.03 standard deviations


@dataclass
class Misfit:
    """The offset, the rough model that failed, and when to try again.

    The model itself then comes from the amplitudes, which the statistics count in any case.
    """

    theta: np.ndarray
    offset: np.ndarray
    offset_weight: float = 0.0
    wait: int = 0  # samples from the last trial to the next
    next_trial: int = 0
    alarms: int = 0  # the count of change alarms that have been acted on
    deafness: int = 0  # samples for which the last of them made the next one wait
    deaf_until: int = 0  # the sample count before which an alarm must wait

    def absorb(self, span: Span, half_life: float | None) -> None:
        length = len(span.depth)
        thinned = span.samples[:, :: 1 + 2 * (length // (2 * _OFFSET_SAMPLES))]
        ordered, count = np.sort(thinned), thinned.shape[1]
        low, median, high = ordered[:, [count // 4, count // 2, 3 * count // 4]].T
        shift = median - self.offset
        if half_life:
            has_jumped = (np.abs(shift) > _JUMP * (high - low)).any() and (high > low).all()
            self.offset_weight *= 0 if has_jumped else 0.5 ** (length / half_life)
        self.offset_weight += length
        self.offset = self.offset + shift * (length / self.offset_weight)

    def is_due(self, count: int, length: int, alarms: int) -> bool:
        """Whether to try the span of this `length` that begins at `count`."""
        if alarms > self.alarms and count >= self.deaf_until:
            # The change may lie in this span, so the next one is tried.
            self.next_trial = min(self.next_trial, count + length)
            self.deafness = min(max(_BACKOFF * self.deafness, length), _LONGEST_DEAFNESS)
            self.alarms, self.deaf_until = alarms, count + self.deafness
        return count >= self.next_trial

    def failed(self, theta: np.ndarray, count: int, length: int) -> None:
        """Note that the span of this `length` that ends at `count` is not GS."""
        self.theta = theta
        self.wait = min(max(_BACKOFF * self.wait, length), _LONGEST_WAIT)
        self.next_trial = count + self.wait - length
