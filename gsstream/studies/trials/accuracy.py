"""The error of each estimator, beside the Cramér-Rao bound."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.gs.model import GSModel
from gsstream.studies.cells import Row
from gsstream.studies.charts import LineChart, choose_x
from gsstream.studies.study import (
    Arguments,
    PlotOptions,
    Results,
    group_by,
    mean_of,
    point_names,
)
from gsstream.studies.trials.settings import NoiseStudy, check_choices, noise_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("auto", "ml", "ecf", "apd", "paper", "online-ml", "online-ecf", "online-apd")

_SCALARS = ("alpha", "gamma_g", "gamma_s", "rho")
# The bound is a mean over samples; these put it within about 2 % of its limit.
_BOUND_SAMPLES = 400_000
_ERROR_LABELS = {"rmse": "root mean square error", "mse": "mean square error"}


class AccuracySettings(msgspec.Struct, frozen=True):
    samples: Annotated[int, msgspec.Meta(ge=100, le=100_000_000)] = 100_000
    methods: tuple[str, ...] = ("ml", "ecf")
    dtype: Literal["float32", "float64", "complex64", "complex128"] = "float64"
    known_order: bool = False


def _estimate(method: str, samples: np.ndarray, order: int | None) -> dict[str, Any]:
    from gsstream.monitor.faces import OnlineEstimator
    from gsstream.studies.fit import fit

    if not method.startswith("online-"):
        return fit(samples, order, method).to_dict()
    estimator = OnlineEstimator(order, method.removeprefix("online-"), keep_signals=True)
    estimator.update(samples)
    return estimator.estimate().to_dict()


def _flatten(parameters: Mapping[str, Any], order: int, beyond: float | None) -> dict[str, Any]:
    """The scalars, and r1 to r(p-1) for the correlation; `beyond` fills a row that is too short."""
    row = parameters.get("correlation")
    padded = [None] * order if row is None else [*row, *[beyond] * order]
    scalars = {name: parameters.get(name) for name in _SCALARS}
    return scalars | {f"r{lag}": padded[lag] for lag in range(1, order)}


def _truth(model: GSModel) -> dict[str, Any]:
    """The values to be found. A parameter with no effect on the noise has none."""
    values = _flatten(model.to_dict(), model.order, None) | {"order": model.order}
    if model.rho == 0:
        return values | {"gamma_g": None}
    if model.rho == 1:
        return dict.fromkeys(values) | {"gamma_g": model.gamma_g, "rho": 1.0}
    return values


class AccuracyStudy(NoiseStudy[AccuracySettings]):
    """All methods of a trial are given the same samples."""

    settings_type = AccuracySettings
    plotted = tuple(_ERROR_LABELS)

    def check(self, model: NoiseModel, settings: AccuracySettings) -> None:
        if not isinstance(model, GSModel):
            raise InputError(f"the estimators are for GS noise, not {model.kind}")
        check_choices("methods", settings.methods, METHODS)

    def run(self, arguments: Arguments, seed: int) -> list[Row]:
        model, settings = self.unpack(arguments)
        assert isinstance(model, GSModel)
        samples = noise_of(arguments, seed).generate(settings.samples)
        rows = []
        for method in settings.methods:
            found = _estimate(method, samples, model.order if settings.known_order else None)
            values = _flatten(found["model"], model.order, 0.0) | {"order": found["order"]}
            stderr = _flatten(found["stderr"], model.order, None)
            rows += [
                {"method": method, "parameter": name, "true": true}
                | {"estimate": values[name], "stderr": stderr.get(name)}
                for name, true in _truth(model).items()
            ]
        return rows

    def summarise(self, results: Results) -> list[Row]:
        summary = []
        for result in results:
            bounds = self._bounds(result.arguments)
            for method, rows in group_by(result.rows(), ["method"]):
                summary += [result.point | method | row for row in _method_errors(rows, bounds)]
        return summary

    def _bounds(self, arguments: Arguments) -> dict[str, float | None]:
        from gsstream.estimation.gs.cramer_rao import cramer_rao

        model, settings = self.unpack(arguments)
        assert isinstance(model, GSModel)
        samples = noise_of(arguments, seed=0).generate(_BOUND_SAMPLES)
        bounds = _flatten(cramer_rao(model, samples, settings.samples), model.order, None)
        truth = _truth(model)
        return {
            name: float(f"{bound:.3g}")
            for name, bound in bounds.items()
            if bound and math.isfinite(bound) and truth[name] is not None
        }

    def draw(self, results: Results, summary: list[Row], options: PlotOptions) -> "Figure":
        x, y = choose_x(results, options, ["samples", "rho"]), options.y or "rmse"
        rows = [
            row | {"reference": row["bound"] and row["bound"] ** (2 if y == "mse" else 1)}
            for row in summary
            if row["parameter"] in (*_SCALARS, "correlation")
        ]
        series = ["method", *(name for name in point_names(results) if name != x)]
        chart = LineChart(x, y, ["parameter"], series, _ERROR_LABELS[y], "Cramér-Rao bound")
        return chart.draw(rows, options, log_y=True)


def _method_errors(rows: list[Row], bounds: Mapping[str, float | None]) -> Iterator[Row]:
    """A row for each parameter, and one for the whole correlation: the sum over its lags."""
    lags = []
    for shared, group in group_by(rows, ["parameter"]):
        errors = shared | _errors(group)
        yield errors | _against_bound(errors["mse"], bounds.get(shared["parameter"]))
        if shared["parameter"] not in (*_SCALARS, "order"):
            lags.append(errors)
    if lags:
        squares = [lag["mse"] for lag in lags]
        mse = None if None in squares else sum(squares)
        bound = math.hypot(*(bounds.get(lag["parameter"]) or 0 for lag in lags))
        total = {"parameter": "correlation", "answers": lags[0]["answers"], "mse": mse}
        yield dict.fromkeys(lags[0]) | total | _against_bound(mse, bound or None)


def _errors(rows: list[Row]) -> Row:
    true = rows[0]["true"]
    answered = [row for row in rows if row["estimate"] is not None]
    errors = [(row["estimate"] - true, row["stderr"]) for row in answered if true is not None]
    covered = [abs(error) <= 1.96 * stderr for error, stderr in errors if stderr is not None]
    return {
        "true": true,
        "answers": len(answered),
        "coverage": mean_of(covered),
        "bias": mean_of(error for error, _ in errors),
        "mse": mean_of(error**2 for error, _ in errors),
    }


def _against_bound(mse: float | None, bound: float | None) -> Row:
    rmse = None if mse is None else math.sqrt(mse)
    ratio = None if rmse is None or bound is None else rmse / bound
    return {"rmse": rmse, "bound": bound, "rmse_over_bound": ratio}
