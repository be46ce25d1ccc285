"""The errors of the approximated functions, against mpmath. The manual states these bounds."""

import mpmath
import numba
import numpy as np
import pytest

from gsstream.noise.gs.vector import elementary
from gsstream.noise.gs.vector.simd import LANES, lanewise

precisions = pytest.mark.parametrize(
    "precision", [np.dtype("float32"), np.dtype("float64")], ids=str
)


def evaluate(function, x):
    @lanewise
    def one_row(given, out, row):
        y = function(given[row])
        out[row] = y if y.dtype == np.float64 else y.astype(np.float64)

    @numba.njit
    def all_rows(given, out):
        for row in range(len(given) // LANES):
            one_row(given, out, row)

    padded = np.resize(x, len(x) + LANES)
    out = np.empty(len(padded))
    all_rows(padded, out)
    return out[: len(x)]


def errors(function, exact, x, precision):
    """Relative errors, in units of the precision's machine epsilon."""
    with mpmath.workdps(40):
        pairs = zip(evaluate(function, x).tolist(), x.tolist(), strict=True)
        found = [float(abs(y / exact(mpmath.mpf(value)) - 1)) for y, value in pairs]
    return np.array(found) / np.finfo(precision).eps


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("types", ["ff", "df", "dd"])
def test_log(types, rng):
    given, precision = map(np.dtype, types)
    info = np.finfo(given)
    near = np.geomspace(info.eps, 0.1, 200)
    anywhere = 2 ** rng.uniform(info.minexp, info.maxexp, 1000)
    joins = np.sqrt([[0.5], [2]]) * (1 + np.append(near, -near))
    x = np.concatenate([1 + near, 1 - near, rng.uniform(0.3, 3, 3000), anywhere, *joins])
    found = errors(lambda v: elementary.log(v, precision), mpmath.log, x.astype(given), precision)
    assert found.max() < 2


@precisions
def test_root_expm1(precision, rng):
    parts = [np.geomspace(1e-23, 1, 500), rng.uniform(0, 4, 3000), rng.uniform(4, 700, 2000)]
    t = np.concatenate(parts).astype(precision)
    found = errors(
        lambda v: elementary.root_expm1(v).value,
        lambda v: mpmath.sqrt(mpmath.expm1(v)),
        t,
        precision,
    )
    assert (found < 2 + t / 2).all()


@precisions
def test_root_expm1_stays_finite_past_its_range(precision):
    found = evaluate(lambda v: elementary.root_expm1(v).value, np.array([700, 735, 1e4], precision))
    assert found == pytest.approx(np.exp(350), rel=1e-4)


@precisions
def test_cosine(precision, rng):
    quarters = (np.arange(4)[:, None] * 2**30 + np.arange(-20, 20)) % 2**32
    words = np.append(quarters, rng.integers(2**32, size=4000)).astype(np.uint32)
    found = errors(
        lambda v: elementary.cosine(v, precision),
        lambda word: mpmath.cospi((word + 0.5) / 2**31),
        words,
        precision,
    )
    assert found.max() < 2.5


@precisions
def test_root(precision, rng):
    x = np.append(10 ** rng.uniform(0, 305, 1000), rng.uniform(1, 5, 1000))
    found = errors(lambda v: elementary.root(v, precision).value, mpmath.sqrt, x, precision)
    assert found.max() < 1


@precisions
def test_log_of_fraction(precision, rng):
    near = np.geomspace(2.0**-53, 0.5, 1000)
    x = np.concatenate([near, 1 - near, rng.uniform(0.5, 1, 2000)])

    def function(v):
        return elementary.log_of_fraction(v.astype(precision), (1 - v).astype(precision))

    assert errors(function, mpmath.log, x, precision).max() < 2


@precisions
def test_exp(precision, rng):
    t = np.concatenate([rng.uniform(-1, 1, 1000), rng.uniform(-70, 70, 2000)]).astype(precision)
    assert (errors(elementary.exp, mpmath.exp, t, precision) < 2 + abs(t) / 2).all()
