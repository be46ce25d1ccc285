"""What of a GS estimate is worth a person's reading. JSON and the metrics keep all of it."""

from gsstream.estimation.gs.report import NO_HEAVY_TAIL, in_words
from gsstream.monitor.report import Report

_NOT_GS = {"not_gs", "poor_fit", "no_solution"}
_LIGHT = {"light_tails", "no_impulses"}
# These notes speak of the GS model, and not of the channel.
GS_NOTES = {
    *(*_NOT_GS, *_LIGHT, "coloured", "no_background", "too_vague"),
    *("changed_to_apd", "correlation_moved", "try_twin"),
}


def is_gs(report: Report) -> bool:
    """False if the model has been rejected, unless the source says that it is true."""
    return bool(report.truth) or not _NOT_GS & report.facts.keys()


def worded(report: Report) -> dict[str, str]:
    """Words for each parameter whose figure would mislead, by the names of `by_name`."""
    values, errors = report.model.by_name(), report.stderr.by_name()
    words = {name: in_words(name, value, errors.get(name)) for name, value in values.items()}
    if values["alpha"] is None and _LIGHT & {*report.facts, *report.codes}:
        words["alpha"] = NO_HEAVY_TAIL
    return {name: text for name, text in words.items() if text}
