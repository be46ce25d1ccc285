"""A margin search in this process, on arrays and functions."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.injection.injector import Injector
from gsstream.injection.mixing import as_floats
from gsstream.noise.base import NoiseModel
from gsstream.noise.engine import Sampling
from gsstream.noise.model_files import DEFAULT_PRESET
from gsstream.noise.resolver import resolve_for_stream
from gsstream.quantities import as_count
from gsstream.streams import channels_of
from gsstream.studies.cells import Row
from gsstream.studies.grid import trial_seed
from gsstream.studies.margin.cautions import not_repeated
from gsstream.studies.margin.power import mean_power, power_of, transmitter_seed
from gsstream.studies.margin.report import table
from gsstream.studies.margin.study import Case, Goal, MarginStudy, Run, seeded_by
from gsstream.suppression.suppressor import suppress

log = logging.getLogger(__name__)

Model = NoiseModel | str | os.PathLike[str]
ReceiverFunction = Callable[[np.ndarray], Any]


@dataclass(frozen=True, kw_only=True)
class Margin:
    """The result of `margin` for its first receiver and model. Printing it gives the table.

    The attributes are the keys of `gsstream margin --json`, which docs/margin.md describes.
    `models` holds a `Margin` for each receiver and model.
    """

    target: float
    model: str
    receiver: str | None
    snr_db: float
    snr_db_low: float | None
    snr_db_high: float | None
    ebn0_db: float | None
    total_snr_db: float | None
    background_dbfs: float | None
    signal_dbfs: float | None
    error_floor: float
    runs: int
    warnings: list[str]
    cost_db: float | None
    cost_db_low: float | None
    cost_db_high: float | None
    difference_db: float | None
    difference_db_low: float | None
    difference_db_high: float | None
    colour_db: float | None
    colour_db_low: float | None
    colour_db_high: float | None
    tones_db: float | None
    tones_db_low: float | None
    tones_db_high: float | None
    bursts_db: float | None
    bursts_db_low: float | None
    bursts_db_high: float | None
    suppressor_db: float | None
    suppressor_db_low: float | None
    suppressor_db_high: float | None
    models: list["Margin"] = field(repr=False)

    def __str__(self) -> str:
        rows = [vars(row) for row in self.models or [self]]
        return table({"target": self.target, "models": rows})


def margin(
    signal: ArrayLike | Callable[[int], ArrayLike],
    receiver: ReceiverFunction | Sequence[ReceiverFunction] | Mapping[str, ReceiverFunction],
    *,
    target: float,
    model: Model | Sequence[Model] | Mapping[str, Model] = DEFAULT_PRESET,
    rate: float | None = None,
    tolerance: float = Goal.tolerance,
    max_runs: int = Goal.max_runs,
    start_db: float | None = None,
    explain: bool = False,
    seed: int = 0,
    band: Any = None,
    bit_rate: float | None = None,
    center: float | None = None,
    signal_power: float | None = None,
) -> Margin:
    """Find the SNR at which a receiver reaches an error rate.

    Parameters
    ----------
    signal : array, or function
        A clean transmission. A function makes it afresh for each run, from an integer seed.
    receiver : function, or a list or dict of them
        Takes the noisy signal, and returns an error rate or a pair (errors, trials). NaN counts
        as 1. Several are compared on the same noise.
    target : float
        The error rate to find.
    model : NoiseModel, str or path, or a list or dict of them
        The noise, or its preset or file. Several are compared with Gaussian noise.
    rate : float, optional
        The signal's sample rate in Hz.
    tolerance, max_runs : optional
        A search stops at ± so many dB, or after so many runs, from 40.
    start_db : float, optional
        The SNR at which to begin.
    explain : bool
        Split the cost into colour, tones and bursts, and try the suppressor.
    seed : int
        Decides all the noise.
    band, bit_rate, center, signal_power : optional
        As for `Injector`.

    Returns
    -------
    Margin
        `snr_db`, its 95 % interval `snr_db_low` to `snr_db_high`, and more.

    Raises
    ------
    InputError
        If the receiver returns no error rate, or never reaches the target.

    Examples
    --------
    >>> found = margin(np.ones(20_000), lambda x: np.mean(x < 0), model="gaussian", target=0.01)
    >>> round(found.snr_db)
    7
    """
    goal = Goal(
        target=target, tolerance=tolerance, max_runs=max_runs, start_db=start_db, explain=explain
    )
    seed, receivers = as_count("seed", seed), _by_name("receiver", receiver)
    if not all(map(callable, receivers.values())):
        raise InputError("receiver must be a function that takes an array and gives an error rate")
    models = {
        name: resolve_for_stream({"model": _path_as_text(given)}, resample=False, rate=rate).model
        for name, given in _by_name("model", model).items()
    }

    def send(run_seed: int) -> np.ndarray:
        return _checked_signal(signal(transmitter_seed(run_seed))) if callable(signal) else first

    first = send(0) if callable(signal) else _checked_signal(signal)
    power, power_error_db = signal_power or power_of([first]), 0.0
    if signal_power is None and callable(signal):
        power, power_error_db = mean_power(lambda number: power_of([send(number)]))
    levels: Row = {"rate": rate, "band": band, "bit_rate": bit_rate, "center": center}
    levels["signal_power"] = power if signal_power is None else signal_power

    def probe(noise: NoiseModel) -> Injector:
        injector = Injector(noise, seed=0, snr_db=0, **levels)
        injector.process(first[:1])
        return injector

    @not_repeated()
    def run(case: Case, level: float, number: int) -> Row:
        run_seed = trial_seed(seed, seeded_by(case.labels | {"snr_db": level}), number)
        injector, sent = Injector(case.model, seed=run_seed, snr_db=level, **levels), send(run_seed)
        noisy = injector.process(sent)
        noisy = suppress(noisy, rate=rate) if case.suppressed else noisy
        row = {
            "error_rate": _error_rate(receivers[case.receiver or next(iter(receivers))](noisy)),
            "total_snr_db": injector.achieved()["total_snr_db"],
        }
        return row | {"signal_power": power_of([sent])} if callable(signal) else row

    def make_runs(case: Case, runs: Sequence[Run]) -> list[Row]:
        return [run(case, *each) for each in runs]

    stream = Sampling(0, first.dtype, rate, channels=channels_of(first), center=center)
    study = MarginStudy(models, list(receivers), goal, stream, len(first), probe, power_error_db)
    rows = study.evaluate(make_runs)["models"]
    for row in rows:
        for warning in row["warnings"]:
            log.warning("with the model %s, %s", row["model"], warning)

    def result(row: Row, others: list[Margin]) -> Margin:
        values = row | {"target": target, "models": others}
        return Margin(**{f.name: values.get(f.name) for f in fields(Margin)})  # type: ignore[arg-type]

    return result(rows[0], [result(row, []) for row in rows])


def _by_name(what: str, given: Any) -> dict[str, Any]:
    """One thing, a list or a dict, by names that tell them apart."""
    if not isinstance(given, Mapping):
        items, given = given if isinstance(given, list | tuple) else [given], {}
        for number, item in enumerate(items, 1):
            name = _path_as_text(item)
            if not isinstance(name, str):
                name = getattr(item, "kind", None) or getattr(item, "__name__", what)
            given[f"{name} {number}" if name in given else name] = item
    if not given:
        raise InputError(f"give at least one {what}")
    return {str(name): item for name, item in given.items()}


def _path_as_text(value: Any) -> Any:
    return os.path.join(".", value) if isinstance(value, os.PathLike) else value


def _checked_signal(signal: ArrayLike) -> np.ndarray:
    """As floats, since symbols such as 2 · bits − 1 must not round their noise."""
    samples = as_floats(np.asarray(signal))
    if not len(samples):
        raise InputError("the signal is empty, so it has no SNR")
    if not np.isfinite(samples).all():
        raise InputError("the signal holds samples that are NaN or infinite")
    return samples


def _error_rate(returned: Any) -> float:
    try:
        if isinstance(returned, tuple):
            errors, trials = returned
            rate = float(errors / trials) if trials else math.nan
        else:
            rate = float(returned) if np.ndim(returned) == 0 else math.inf
    except (TypeError, ValueError):
        rate = math.inf
    if rate < 0 or rate > 1:
        raise InputError(
            f"the receiver must return an error rate from 0 to 1, or (errors, trials), "
            f"not {returned!r:.60}"
        )
    return 1.0 if math.isnan(rate) else rate
