"""How many rounds a point needs, when it may stop at a number of errors or a precision."""

import math
from typing import Annotated

import msgspec

from gsstream.studies.trials.intervals import BatchCounts

# Each round is one batch, and fewer would say too little of how the errors bunch.
FIRST_ROUNDS = 8
# With fewer batches, a point would mostly stop when their scatter happens to look small.
_BATCHES_FOR_PRECISION = 32


class StopRule(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A point stops when it has so many `errors`, or its interval is ± `precision` of its rate."""

    errors: Annotated[int, msgspec.Meta(ge=1)] | None = None
    precision: Annotated[float, msgspec.Meta(gt=0, lt=1)] | None = None

    def rounds_needed(self, rates: list[BatchCounts], done: int) -> int:
        """The rounds after which to look again, or `done` if every rate is known well enough.

        Looks are set by the results alone, so they do not depend on which worker was quickest.
        """
        shortfall = max(map(self._shortfall, rates))
        return done if shortfall <= 1 else math.ceil(done * min(shortfall, 2))

    def _shortfall(self, counts: BatchCounts) -> float:
        """By what factor the trials must grow."""
        factors = [math.inf]
        if self.errors and counts.errors:
            factors.append(self.errors / counts.errors)
        if self.precision and counts.errors:
            low, high = counts.interval(counts.variance_ratio or 1)
            reached = (high - low) / 2 * counts.bits / counts.errors
            enough = _BATCHES_FOR_PRECISION / counts.batches
            factors.append(max((reached / self.precision) ** 2, enough))
        return min(factors)
