"""Arrays of samples, and the gaps in them."""

from typing import Any

import numpy as np

from gsstream.errors import InputError

SILENT_RUN = 32  # This many equal samples in a row are digital silence, not noise.


def as_stream_samples(x: Any) -> np.ndarray:
    """`x` as a flat array of numbers, without a copy."""
    try:
        samples = np.asarray(x)
    except ValueError:
        raise InputError("samples must be a flat array of numbers") from None
    if samples.dtype.kind not in "iufc":
        raise InputError(f"samples must be real or complex numbers, not {samples.dtype}")
    if samples.ndim != 1:
        raise InputError(f"samples must be one-dimensional, not of shape {samples.shape}")
    return samples


def in_silence(x: np.ndarray) -> np.ndarray:
    """A mask of the samples that lie in digital silence."""
    runs = np.diff(np.flatnonzero(x[1:] != x[:-1]) + 1, prepend=0, append=len(x))
    return np.repeat(runs >= SILENT_RUN, runs)


def as_floats(samples: Any) -> np.ndarray:
    x = np.asarray(samples)
    if x.ndim != 1 or x.dtype.kind not in "iufc":
        raise InputError(f"samples must be one row of numbers, not {x.dtype} of shape {x.shape}")
    # The magnitude of the most negative integer does not fit in its own type.
    return x.astype(np.float64) if x.dtype.kind in "iu" else x
