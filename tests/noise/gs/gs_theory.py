"""The GS law from SciPy's distributions alone, and checks of a stream against it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, special, stats

from gsstream import GSModel

PAPER = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=[1, 0.8, 0.6, 0.4, 0.2])
DTYPES = ["float32", "float64", "complex64", "complex128"]
# The chance that a right stream fails one check.
LEVEL = 1e-4


def taper(order):
    return 1 - np.arange(order) / order


def ringing(order):
    return 0.9 ** np.arange(order) * np.cos(2.0 * np.arange(order))


def _last_given_rest(model, vectors, shape):
    """The CDF of the last column of GS vectors, given the other columns."""
    past, x = vectors[:, :-1], vectors[:, -1]
    size, deviation = past.shape[1], np.sqrt(2) * model.gamma_g
    known, cross = shape[:-1, :-1], shape[:-1, -1]
    weight, q, location, residual = model.rho, 0.0, 0.0, shape[-1, -1]
    if size:
        solved = linalg.solve(known, past.T, assume_a="pos").T
        q, location = (solved * past).sum(axis=1), solved @ cross
        residual -= cross @ linalg.solve(known, cross, assume_a="pos")
    if size and 0 < model.rho < 1:
        normal = stats.norm.logpdf(past, scale=deviation).sum(axis=1)
        student = stats.multivariate_t.logpdf(past, shape=known, df=model.alpha)
        weight = special.expit(special.logit(model.rho) + normal - student)
    dof = model.alpha + size
    student = stats.t.cdf(x, dof, location, np.sqrt(residual * (model.alpha + q) / dof))
    return weight * stats.norm.cdf(x, scale=deviation) + (1 - weight) * student


def window_cdfs(model, windows):
    """The CDF of each window's last sample given the others; if complex, of I and then of Q."""
    depth = windows.shape[1]
    shape = 2 * model.gamma_s**2 * linalg.toeplitz(model.correlation[:depth])
    if not np.iscomplexobj(windows):
        return _last_given_rest(model, windows.astype(float), shape)
    rails = np.array(windows, complex).view(float)
    shape = np.kron(shape, np.eye(2))
    in_phase = _last_given_rest(model, rails[:, :-1], shape[:-1, :-1])
    return np.column_stack([in_phase, _last_given_rest(model, rails, shape)]).ravel()


def conditional_cdfs(model, x):
    return window_cdfs(model, sliding_window_view(x, model.order))


def uniformity(u):
    """The p-value of uniformity, in bins that get finer towards both tails."""
    tail = np.geomspace(20 / len(u), 0.05, 6, endpoint=False) if len(u) > 1000 else np.empty(0)
    edges = np.concatenate([[0], tail, np.linspace(0.05, 0.95, 19), 1 - tail[::-1], [1]])
    counts = np.histogram(np.clip(u, 0, 1), edges)[0]
    return stats.chisquare(counts, len(u) * np.diff(edges)).pvalue


def independence(u, lags=70):
    """The p-value of no correlation at any lag, in the values or in their distance from ½."""
    statistic = 0.0
    for series in u, np.abs(u - 0.5):
        z = stats.zscore(series)
        statistic += sum((z[lag:] @ z[:-lag]) ** 2 / (len(z) - lag) for lag in range(1, lags + 1))
    return stats.chi2.sf(statistic, 2 * lags)


def indifference(u, x, order):
    """The p-value of no link between the size of the past and how far out the next sample falls."""
    past = sliding_window_view(np.abs(x).astype(float), order)[:, :-1].sum(axis=1)
    size = np.repeat(stats.rankdata(past), len(u) // len(past))
    return stats.pearsonr(size, np.abs(u - 0.5)).pvalue if order > 1 else 1.0


def fits(model, x):
    u = conditional_cdfs(model, x)
    return min(uniformity(u), independence(u), indifference(u, x, model.order)) > LEVEL


def marginal_cdf(model, x):
    normal = stats.norm.cdf(x, scale=np.sqrt(2) * model.gamma_g)
    student = stats.t.cdf(x, model.alpha, scale=np.sqrt(2) * model.gamma_s)
    return model.rho * normal + (1 - model.rho) * student
