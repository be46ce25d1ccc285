"""Rebuild a tracker from the plain data that `dataclasses.asdict` makes of it."""

from dataclasses import fields
from typing import Any

from gsstream.estimation.gs.ecf.probes import Bank
from gsstream.estimation.gs.long_run_variance import LongRunVariance
from gsstream.estimation.gs.online.misfit import Misfit
from gsstream.estimation.gs.online.refit_limiter import RefitLimiter
from gsstream.estimation.gs.online.tracking import ACCUMULATORS, Segment, Tracker
from gsstream.estimation.gs.pooling import Summary

_CLASSES = (
    *(Tracker, Segment, Misfit, RefitLimiter, Summary, Bank, LongRunVariance),
    *ACCUMULATORS.values(),
)
_CLASS_BY_FIELDS = {frozenset(field.name for field in fields(cls)): cls for cls in _CLASSES}
_RENAMED_SINCE_VERSION_1 = {
    "epoch": "segment",
    "pilot": "initial",
    "pilot_count": "initial_count",
    "pilot_ends": "initial_fit_ends",
    "last_look": "last_review",
    "budget": "limiter",
    "credit": "tokens",
    "slowness": "backoff",
    "rest": "periods_since_fit",
}


def rebuild(state: dict[str, Any]) -> Any:
    """The tracker, or the part of one, that has these fields. Raises KeyError if none has."""
    values = {
        _RENAMED_SINCE_VERSION_1.get(name, name): rebuild(item) if isinstance(item, dict) else item
        for name, item in state.items()
    }
    return _CLASS_BY_FIELDS[frozenset(values)](**values)
