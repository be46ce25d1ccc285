"""Rations new pilot fits, so that noise which no model suits for long cannot stall the stream."""

from dataclasses import dataclass

_MOST_CREDIT = 4.0  # fits in a row
_PACE = 0.4  # fits a period: too few to fit every span, and enough for a step every ten periods
_SLOWEST = 128.0


@dataclass
class RefitBudget:
    """Credit comes back ever more slowly while it keeps running out."""

    credit: float = _MOST_CREDIT
    slowness: float = 1.0
    rest: float = 0.0  # periods since the last fit

    def earn(self, periods: float) -> None:
        """A period is half a half-life, or less."""
        self.rest += periods
        self.credit = min(self.credit + _PACE * periods / self.slowness, _MOST_CREDIT)
        if self.credit == _MOST_CREDIT:
            self.slowness = 1.0

    def allows(self, urgent: bool) -> bool:
        """An urgent fit is not slowed, and leaves credit for the one that must check it."""
        if urgent and self.slowness > 1 and self.rest >= 2:
            self.credit = _MOST_CREDIT
        return self.credit >= 1

    def spend(self) -> None:
        self.credit, self.rest = self.credit - 1, 0.0
        if self.credit < 1:
            self.slowness = min(2 * self.slowness, _SLOWEST)
