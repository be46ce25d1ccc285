"""Limits how often the model is fitted afresh, so that changing noise cannot stall the stream."""

from dataclasses import dataclass

_CAPACITY = 4.0  # fits in a row: two changes, each with the fit that confirms it
_REFILL_RATE = 0.4  # fits a period: too few to fit every span, and enough for a step in ten periods
_MAX_BACKOFF = 128.0  # Even noise that never settles gets a fit in every 320 periods.
_URGENT_INTERVAL = 2.0  # periods; without it, a level that keeps jumping would escape the limit


@dataclass
class RefitLimiter:
    """A token bucket with exponential back-off. Each fit takes a token.

    The refill rate halves whenever the bucket runs empty, and recovers once it is full. Time is
    counted in periods, the interval between the tracker's reviews: half a half-life, or less.
    """

    tokens: float = _CAPACITY
    backoff: float = 1.0
    periods_since_fit: float = 0.0

    def refill(self, periods: float) -> None:
        self.periods_since_fit += periods
        self.tokens = min(self.tokens + _REFILL_RATE * periods / self.backoff, _CAPACITY)
        if self.tokens == _CAPACITY:
            self.backoff = 1.0

    def acquire(self, urgent: bool) -> bool:
        """Take a token if there is one. An urgent fit fills the bucket first, for those to come."""
        if urgent and self.backoff > 1 and self.periods_since_fit >= _URGENT_INTERVAL:
            self.tokens = _CAPACITY
        if self.tokens < 1:
            return False
        self.tokens, self.periods_since_fit = self.tokens - 1, 0.0
        if self.tokens < 1:
            self.backoff = min(2 * self.backoff, _MAX_BACKOFF)
        return True
