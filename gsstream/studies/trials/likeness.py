"""How like one noise the other models can be made, in amplitude, ICL and CIL."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import msgspec
import numpy as np

from gsstream.estimation.search.fit import fit_kind
from gsstream.estimation.search.space import fittable_kinds, search_ranges
from gsstream.measure.comparison import Profile, distances
from gsstream.measure.levels import robust_std
from gsstream.noise.base import NoiseModel
from gsstream.studies.cells import Row
from gsstream.studies.charts import add_legend, caption, panel_grid
from gsstream.studies.grid import canonical, dotted_keys
from gsstream.studies.study import Arguments, PlotOptions, Results, group_by, mean_of
from gsstream.studies.trials.settings import NoiseStudy, Threshold, check_choices, noise_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {
    "amplitude": ("amplitude |x| (linear units)", "density (per unit)"),
    "icl": ("cluster length, ICL (samples)", "probability"),
    "cil": ("gap between clusters, CIL (samples)", "probability"),
}
_SCORES = ("amplitude_db", "icl_db", "cil_db", "burst_rate", "mean_icl", "mean_cil")
# Fine enough to show the bend of a density, and coarse enough to fill the bins of its tail.
_BINS_PER_DECADE = 6
# Bins with fewer values than this, in all rounds together, are mostly chance.
_FEWEST_DRAWN = 5


class LikenessSettings(msgspec.Struct, frozen=True):
    samples: Annotated[int, msgspec.Meta(ge=10_000, le=20_000_000)] = 1_000_000
    # By default, the models that the paper compares.
    kinds: tuple[str, ...] = ("gs", "gaussian", "asgn", "markov-middleton")
    reference: str | None = None
    threshold: Threshold = 6.0


class LikenessStudy(NoiseStudy[LikenessSettings]):
    """Fits each of `kinds` to a reference noise: the given model's, or that of a model of the
    kind `reference` which is first fitted to it."""

    settings_type = LikenessSettings

    def check(self, model: NoiseModel, settings: LikenessSettings) -> None:
        check_choices("kinds", settings.kinds, fittable_kinds())
        if settings.reference is not None:
            search_ranges(settings.reference)

    def run(self, arguments: Arguments, seed: int) -> list[Row]:
        given, settings = self.unpack(arguments)
        threshold = settings.threshold * math.sqrt(given.background_power)
        seeds = iter(np.random.SeedSequence(seed).generate_state(len(settings.kinds) + 3).tolist())

        def noise(model: NoiseModel) -> np.ndarray:
            return noise_of(arguments, next(seeds), model).generate(settings.samples)

        def fit(kind: str, samples: np.ndarray) -> NoiseModel:
            relative = threshold / robust_std(samples)
            return fit_kind(kind, samples, threshold=relative, rate=arguments.get("rate"))

        source = given if settings.reference is None else fit(settings.reference, noise(given))
        measured = noise(source)
        reference = Profile.of(measured, threshold)
        others = {} if source is given else {f"{given.kind}, as given": given}
        others |= {f"{kind}, fitted": fit(kind, measured) for kind in settings.kinds}
        rows = _describe(f"{source.kind}, the reference", source, reference, reference)
        for name, model in others.items():
            rows += _describe(name, model, Profile.of(noise(model), threshold), reference)
        return rows

    def summarise(self, results: Results) -> list[Row]:
        summary = []
        for result in results:
            for noise, rows in group_by(result.rows(), ["noise"]):
                scores = {
                    name: mean_of(row["value"] for row in rows if row["statistic"] == name)
                    for name in _SCORES
                }
                summary.append(result.point | noise | scores)
        return summary

    def draw(self, results: Results, summary: list[Row], options: PlotOptions) -> "Figure":
        figure, panels = panel_grid(len(results) * len(_CURVES), columns=len(_CURVES))
        names = list(dict.fromkeys(row["noise"] for row in summary))
        cells = [(result, curve) for result in results for curve in _CURVES]
        for axes, (result, curve) in zip(panels, cells, strict=True):
            for noise, rows in group_by(result.rows(), ["noise"]):
                place = names.index(name := noise["noise"])
                style = {"color": f"C{place - 1}"} if place else {"color": "0.75", "linewidth": 5}
                axes.loglog(*_density(rows, curve), label=name, **style)
            x_label, y_label = _CURVES[curve]
            axes.set(title=caption(result.point), xlabel=x_label, ylabel=y_label)
        add_legend(figure)
        return figure


def _describe(name: str, model: NoiseModel, profile: Profile, reference: Profile) -> list[Row]:
    means = [lengths.mean() if len(lengths) else None for lengths in (profile.icl, profile.cil)]
    scores = (*distances(reference, profile), profile.burst_rate, *means)
    entries: list[tuple[object, ...]] = [
        (score, None, None, value) for score, value in zip(_SCORES, scores, strict=True)
    ]
    for parameter, value in dotted_keys(model.to_dict()).items():
        by_lag = enumerate(value) if isinstance(value, list) else [(None, value)]
        for lag, item in by_lag:  # A row of a matrix is stored as text.
            entries.append((parameter, lag, None, canonical(item) if type(item) is list else item))
    for curve, values in zip(_CURVES, (profile.amplitudes, profile.icl, profile.cil), strict=True):
        entries += [(curve, *entry) for entry in _histogram(values, profile.threshold / 10)]
    columns = ("noise", "statistic", "from", "to", "value")
    return [dict(zip(columns, (name, *entry), strict=True)) for entry in entries]


def _histogram(values: np.ndarray, first_edge: float) -> Iterator[tuple[float, float, int]]:
    """Counts in [from, to), on logarithmic edges that are the same for every model and round."""
    if not len(values):
        return
    is_length = values.dtype.kind == "i"
    first = 1 if is_length else first_edge
    steps = math.log10(max(values.max() / first, 1)) * _BINS_PER_DECADE
    edges = first * 10 ** (np.arange(steps + 3) / _BINS_PER_DECADE)
    edges = np.unique(np.round(edges)) if is_length else np.append(0, edges)
    for low, high, count in zip(edges, edges[1:], np.histogram(values, edges)[0], strict=False):
        if count:
            yield low, high, count


def _density(rows: list[Row], curve: str) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each bin and the density in it, with all rounds pooled."""
    bins = group_by((row for row in rows if row["statistic"] == curve), ["from", "to"])
    table = sorted((e["from"], e["to"], sum(row["value"] for row in group)) for e, group in bins)
    low, high, counts = np.array(table, dtype=float).reshape(-1, 3).T
    middle = np.sqrt(low * (high if curve == "amplitude" else high - 1))
    shown = (counts >= _FEWEST_DRAWN) & (low > 0)
    return middle[shown], (counts / (high - low) / counts.sum())[shown]
