"""The long-run variance of a sum of dependent terms, by the method of batch sums."""

from dataclasses import dataclass

import numpy as np

BATCH = 128  # samples: four times the longest window, so that few windows straddle two batches
_BATCHES_PER_LONG_BATCH = 8  # Long batches show the dependence that long bursts leave.
_MIN_LONG_BATCHES = 24  # A variance from n of them is uncertain by √(2/n), which is 29 % here.
_MAX_AUTOCORRELATION = 0.95  # The correction (1 + r) / (1 - r) has a pole at 1.


def batch_sums(rows: np.ndarray, length: int = BATCH) -> np.ndarray:
    """Sum each row over batches of `length` columns; the last batch may be short."""
    return np.add.reduceat(rows, np.arange(0, rows.shape[1], length), axis=1)


@dataclass
class LongRunVariance:
    """Products of batch sums with themselves and with the next batch, for two batch lengths.

    A batch is a column: the sums of the terms, then the number of terms. The count lets the mean
    be taken out afterwards. What dependence is left between batches is treated as AR(1).
    """

    products: np.ndarray  # by batch length, lag, term, term
    long_batches: float = 0.0
    squared_weights: float = 0.0  # the sum over the samples of their squared forgetting weights

    @classmethod
    def empty(cls, terms: int) -> "LongRunVariance":
        return cls(np.zeros((2, 2, terms + 1, terms + 1)))

    def add(self, batches: np.ndarray) -> None:
        long_batches = batch_sums(batches, _BATCHES_PER_LONG_BATCH)
        for products, sums in zip(self.products, (batches, long_batches), strict=True):
            products[0] += sums @ sums.T
            products[1] += sums[:, 1:] @ sums[:, :-1].T
        self.long_batches += batches.shape[1] / _BATCHES_PER_LONG_BATCH
        self.squared_weights += float(batches[-1].sum())

    def merge(self, other: "LongRunVariance") -> None:
        self.products += other.products
        self.long_batches += other.long_batches
        self.squared_weights += other.squared_weights

    def forget(self, factor: float) -> None:
        self.products *= factor**2
        self.long_batches *= factor
        self.squared_weights *= factor**2

    def covariance(self, influence: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The covariance of `influence @ total`, for terms with this `mean`."""
        centring = np.column_stack((influence, -influence @ mean))
        products = centring @ self.products @ centring.T
        variance, lagged = np.diagonal(products, axis1=2, axis2=3).transpose(1, 0, 2)
        variance = np.maximum(variance, np.finfo(float).tiny)
        r = np.clip(lagged / variance, 0, _MAX_AUTOCORRELATION)
        short, long = variance * (1 + r) / (1 - r)
        total = np.maximum(short, long) if self.long_batches >= _MIN_LONG_BATCHES else short
        growth = np.sqrt(total / variance[0])
        return products[0, 0] * np.outer(growth, growth)
