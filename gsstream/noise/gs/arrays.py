"""Array arguments of the densities, and norms that cannot overflow."""

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError


def as_samples(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as float64, or as complex128 if they are complex."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be numbers, not {array.dtype.name}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_real(name: str, values: ArrayLike) -> np.ndarray:
    array = as_samples(name, values)
    if np.iscomplexobj(array):
        raise InputError(f"{name} must be real, not complex")
    return array


def rails(samples: np.ndarray) -> int:
    """Real dimensions in one sample."""
    return 2 if np.iscomplexobj(samples) else 1


def log_abs(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))


def log_square_norm(vectors: np.ndarray, matrix: np.ndarray | None = None) -> np.ndarray:
    """log ‖matrix @ v‖² for each v on the last axis. It is finite for every finite v but 0."""
    parts = np.stack([vectors.real, vectors.imag]) if rails(vectors) == 2 else vectors[None]
    peak = np.abs(parts).max(axis=(0, -1), initial=0)
    regular = (peak > 0) & np.isfinite(peak)
    unit = np.where(regular[..., None], parts, 0) / np.where(regular, peak, 1)[..., None]
    if matrix is not None:
        unit = unit @ matrix.T
    square = np.einsum("r...i,r...i->...", unit, unit)
    return 2 * log_abs(peak) + np.log(np.where(regular, square, 1))
