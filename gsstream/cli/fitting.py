"""What the commands that fit a recording share."""

import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gsstream.cli.options import SignalOptions
    from gsstream.measure.preprocess.recording import PreprocessedRecording
    from gsstream.measure.recording import Progress
    from gsstream.noise.base import NoiseModel
    from gsstream.runtime.replay import Replay

log = logging.getLogger(__name__)


def check_files(input: str, *outputs: Path | None, force: bool) -> None:
    """Refuse, before any work is done, an output that cannot be written or that is the input."""
    from gsstream.formats.storage.atomic import check_writable
    from gsstream.formats.storage.overwriting import check_outputs

    check_outputs(outputs, [input])
    for path in filter(None, outputs):
        check_writable(path, force=force)


def preprocessed(
    replay: "Replay", signals: "SignalOptions", progress: "Progress" = None
) -> "PreprocessedRecording":
    from gsstream.measure.preprocess.recording import PreprocessedRecording
    from gsstream.measure.signals.rules import SignalRules

    rules = SignalRules.checked(**vars(signals))
    clean = PreprocessedRecording(
        replay, progress, rate=replay.rate, start=replay.start, rules=rules
    )
    clean.check_is_free()
    return clean


def burst_rate_text(summary: dict[str, Any], sample_rate: float | None) -> tuple[str, str]:
    """The monitor's burst rate in a command's result, and its unit."""
    value = summary["measured"]["bursts"]["rate"] * (1 if sample_rate else 1e6)
    text = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return text, "a second" if sample_rate else "in a million samples"


def save_fitted(
    model: "NoiseModel", path: Path, force: bool, rate: float | None, input: str, **notes: Any
) -> None:
    """Write a model file, with a note of the recording that it was fitted to."""
    from gsstream.noise.model_files import save_model

    notes = {"fitted_to": os.path.basename(input), **notes}
    save_model(model, path, force=force, rate=rate, notes=notes)
    log.info("wrote %s", path)


def save_page(page: str, path: Path, force: bool) -> None:
    from gsstream.formats.storage.atomic import write_atomically

    # The page may quote a file name that is not valid Unicode.
    write_atomically(path, page.encode(errors="replace"), force=force)
    log.info("wrote %s", path)
