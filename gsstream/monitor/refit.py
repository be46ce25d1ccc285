"""When a model may be fitted afresh, so that noise that never settles cannot stall the stream."""

from dataclasses import dataclass

_PERIODS_A_FIT = 2.5  # too many to fit every span, and few enough for a step in every ten periods
_MAX_BACKOFF = 128.0
_LONGEST_WAIT = 2**26  # samples, over which a fit costs a few nanoseconds each
_HOLD_OFF = 2.0  # periods; without it, noise that keeps changing would escape the limit


@dataclass
class RefitPolicy:
    """A token bucket with exponential back-off. Each fit takes a token.

    The refill rate halves whenever the bucket runs empty, and recovers once a whole token has
    overflowed. A change of the noise fills the bucket at once. Each model has its own bucket,
    and counts time in its own periods: the samples between two looks at whether it still fits.
    """

    capacity: float  # fits in a row
    tokens: float
    backoff: float = 1.0
    hold_off: float = 0.0  # periods until a change may fill the bucket again
    has_changed: bool = False

    @classmethod
    def full(cls, capacity: float) -> "RefitPolicy":
        return cls(capacity, capacity)

    def advance(self, samples: int, period: float) -> None:
        """Let so many samples go by."""
        self.hold_off -= samples / period
        self.tokens += samples / min(_PERIODS_A_FIT * period * self.backoff, _LONGEST_WAIT)
        if self.tokens >= self.capacity + 1:
            self.backoff = 1.0

    def on_change(self) -> None:
        self.has_changed = True

    def acquire(self) -> bool:
        """Take a token if there is one."""
        if self.has_changed and self.hold_off <= 0:
            self.tokens, self.hold_off, self.has_changed = self.capacity, _HOLD_OFF, False
        if self.tokens < 1:
            return False
        self.tokens = min(self.tokens, self.capacity) - 1
        if self.tokens < 1:
            self.backoff = min(2 * self.backoff, _MAX_BACKOFF)
        return True
