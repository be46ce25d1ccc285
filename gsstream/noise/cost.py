"""What a model's samples cost to make, so that one which would hang a stream is refused."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from gsstream.errors import InputError

# Some milliseconds a sample. A twin at the lowest rate that it can be converted to is just below.
MAX_PER_SAMPLE = 1e6
MAX_AT_START = 1e9  # some seconds


class Cost(NamedTuple):
    """The work for one channel, in units of one sample of white Gaussian noise.

    It need only be right to a factor of a few. `at_start` is the work before the first sample.
    """

    per_sample: float = 0.0
    at_start: float = 0.0

    @classmethod
    def total(cls, costs: Iterable["Cost"]) -> Self:
        return cls(*map(sum, zip(*costs, strict=True)))

    def plus(self, per_sample: float) -> "Cost":
        return Cost(self.per_sample + per_sample, self.at_start)

    def with_lead(self, samples: float) -> "Cost":
        """The cost if so many samples must be made before the first is used, as for a filter."""
        return Cost(self.per_sample, self.at_start + samples * self.per_sample)

    def check(self) -> None:
        for cost, limit, what in (
            (self.per_sample, MAX_PER_SAMPLE, "each sample"),
            (self.at_start, MAX_AT_START, "the first sample"),
        ):
            if cost > limit:
                raise InputError(
                    f"{what} of this model would cost as much as {cost:.2g} of white noise, and "
                    f"the limit is {limit:g}; bring each source_rate closer to the rate around it"
                )
