"""Confidence intervals for an error rate when errors come in bursts."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BatchCounts:
    """Errors counted in batches of equal length, each much longer than a burst."""

    bits: int
    errors: int
    batches: int
    error_squares: float  # the sum over batches of their error count squared

    @classmethod
    def of(cls, errors: list[int], bits: int) -> "BatchCounts":
        """From the number of errors in each batch, and the bits in all of them."""
        return cls(bits, sum(errors), len(errors), sum(count**2 for count in errors))

    @classmethod
    def of_any_lengths(cls, errors: list[int], bits: list[int]) -> "BatchCounts":
        """From the errors and bits of each batch. A batch's length explains part of its count."""
        rate = sum(errors) / (sum(bits) or 1)
        scatter = sum((count - rate * n) ** 2 for count, n in zip(errors, bits, strict=True))
        return cls(sum(bits), sum(errors), len(errors), scatter + sum(errors) ** 2 / len(errors))

    @property
    def variance_ratio(self) -> float | None:
        """The variance of the count over what independent errors would give, at least 1."""
        if self.batches < 2 or not 0 < self.errors < self.bits:
            return None
        variance = (self.error_squares - self.errors**2 / self.batches) / (self.batches - 1)
        return max(1.0, variance * self.batches / (self.errors * (1 - self.errors / self.bits)))

    def interval(self, variance_ratio: float) -> tuple[float, float]:
        """The 95 % Korn-Graubard interval: Clopper-Pearson, on the effective number of bits.

        >>> counts = BatchCounts(bits=100_000, errors=100, batches=50, error_squares=1000)
        >>> print("{:.5f} {:.5f}".format(*counts.interval(counts.variance_ratio)))
        0.00051 0.00176
        """
        from scipy.special import betaincinv, ndtri, stdtrit

        bits = self.bits / variance_ratio
        if self.batches > 1:
            bits *= (ndtri(0.975) / stdtrit(self.batches - 1, 0.975)) ** 2
        errors = bits * self.errors / self.bits
        low = betaincinv(errors, bits - errors + 1, 0.025) if self.errors else 0
        high = betaincinv(errors + 1, bits - errors, 0.975) if self.errors < self.bits else 1
        return float(low), float(high)
