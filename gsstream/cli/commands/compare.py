"""The command that ranks noise models on a recording."""

import io
import json as jsonlib
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from gsstream.cli.fitting import burst_rate_text, check_files, preprocessed, save_fitted
from gsstream.cli.options import (
    Force,
    Input,
    InputOptions,
    Json,
    Order,
    SignalOptions,
    Start,
    option,
    span,
    with_groups,
)
from gsstream.cli.progress import progress_bar
from gsstream.errors import InputError, require_extra

if TYPE_CHECKING:
    import numpy as np

    from gsstream.studies.compare.ranking import Comparison

log = logging.getLogger(__name__)

# The search holds its samples in memory, several times over. A million resolve every quantile
# that is scored.
_DEFAULT_SAMPLES, _MAX_SAMPLES = 1_000_000, 20_000_000
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@with_groups
def compare(
    input: Input,
    *,
    kinds: Annotated[
        str | None, option("Only these models, such as twin,gs,class-a.", metavar="LIST")
    ] = None,
    threshold: Annotated[
        float | None,
        option("Level of ICL and CIL in robust standard deviations; 6 without it.", metavar="K"),
    ] = None,
    order: Order = None,
    seed: Annotated[int, option("Seed of the searches; 0 without it.")] = 0,
    json: Json = False,
    plot: Annotated[
        Path | None, option("Draw the curves as PNG, SVG or PDF.", metavar="FILE")
    ] = None,
    save: Annotated[Path | None, option("Write the best model here.", metavar="MODEL.toml")] = None,
    force: Force = False,
    start: Start = None,
    samples: Annotated[
        Any, option("Use this much; 1M without it.", "--samples", "-n", parser=span, metavar="N")
    ] = None,
    signals: SignalOptions,
    source: InputOptions,
) -> None:
    """Fit each kind of model to a recording, and rank them."""
    from gsstream.formats.storage.atomic import write_atomically
    from gsstream.studies.compare.figure import comparison_figure

    check_files(input, save, plot, force=force)
    if plot:
        require_extra("plot", "matplotlib", "--plot")
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, not {plot}")

    names = None if kinds is None else [name.strip() for name in kinds.split(",")]
    result, rate = rank(
        input, source, signals, samples, names, start, order=order, threshold=threshold, seed=seed
    )
    summary = {**result.to_dict(), "rate": rate}
    print(jsonlib.dumps(summary, allow_nan=False) if json else ranking_table(summary))
    if save:
        save_fitted(result.ranking[0].model, save, force, rate, input, method="compare")
    if plot:
        picture = io.BytesIO()
        figure = comparison_figure(result, os.path.basename(input), rate)
        figure.savefig(picture, format=plot.suffix[1:].lower())
        write_atomically(plot, picture.getvalue(), force=force)
        log.info("wrote %s", plot)


def rank(
    input: str,
    source: InputOptions,
    signals: SignalOptions,
    wanted: int | str | None,
    kinds: list[str] | None,
    start: int | str | None = None,
    **settings: Any,
) -> tuple["Comparison", float | None]:
    """Read a recording and fit kinds to it, showing progress. Also gives the recording's rate."""
    from gsstream.studies.compare.ranking import checked_kinds, compare

    checked_kinds(kinds)  # Refuse a wrong name before a pipe is read.
    if source.channel == "all" or (source.channel is None and (source.channels or 1) > 1):
        raise InputError("this takes one channel; pick it with --channel, counting from 0")
    x, rate = _read(input, source, signals, wanted, start)
    with progress_bar() as show:

        def progress(name: str, share: float) -> None:
            show(f"fitting {name}; {share:.0%} done", share, 1)

        return compare(x, kinds, progress=progress, rate=rate, keep_signals=True, **settings), rate


def _read(
    target: str,
    source: InputOptions,
    signals: SignalOptions,
    wanted: int | str | None,
    start: int | str | None,
) -> tuple["np.ndarray", float | None]:
    import numpy as np

    from gsstream.runtime.replay import Replay

    if isinstance(wanted, int) and wanted > _MAX_SAMPLES:
        raise InputError(f"--samples must be at most {_MAX_SAMPLES:,}, not {wanted:,}")
    # One sample more than the default tells whether the input goes on.
    limit = _DEFAULT_SAMPLES + 1 if wanted is None else wanted
    with Replay(target, source.read_options(), limit, start) as recording:
        if (length := recording.length or 0) > _MAX_SAMPLES:
            raise InputError(f"--samples must be at most {_MAX_SAMPLES:,}, not {length:,}")
        clean = preprocessed(recording, signals)
        pieces = list(clean() if clean.is_corrected else recording())
    for notice in clean.notices:
        if notice.code not in ("gaps", "skipped_samples", "silence_left_out"):
            log.warning("%s", notice.text)
    if gaps := sum(piece is None for piece in pieces):
        log.warning("the samples on either side of %d gaps were joined", gaps)
    x = np.concatenate([piece for piece in pieces if piece is not None] or [np.empty(0)])
    if wanted is None and length > _DEFAULT_SAMPLES:
        log.warning(
            "using only the first %s samples; --samples takes more", f"{_DEFAULT_SAMPLES:,}"
        )
        x = x[:_DEFAULT_SAMPLES]
    return x, recording.rate


def ranking_table(summary: dict[str, Any]) -> str:
    """A comparison as text: the scores, and then the parameters of each model."""
    from gsstream.studies.cells import aligned_table

    entries = [(str(rank), entry) for rank, entry in enumerate(summary["ranking"], 1)]
    entries += [("", summary["estimate"])] if summary["estimate"] else []
    rate = summary["rate"]
    rows = [
        {"rank": rank, "model": entry["name"]}
        | {name: _decibels(entry, name) for name in ("score", "amplitude", "ICL", "CIL")}
        | {"bursts": burst_rate_text(entry, rate)[0]}
        | {"receiver error": "{mean:.1f} / {worst:.1f}".format(**entry["receiver_error_db"])}
        for rank, entry in entries
    ]
    lines = [
        "{:,} samples, with {} bursts {}\n".format(
            summary["samples"], *burst_rate_text(summary, rate)
        ),
        aligned_table(rows),
        "\nDistances are in dB, and lower is better; - means that a model makes no bursts.",
        f"ICL and CIL are of runs above {summary['threshold']:.3g} robust standard deviations.",
        "The receiver error, mean / 95th percentile, is how far a model misleads a receiver.",
    ]
    if (error := summary["sampling_error_db"]) is not None:
        lines.append(f"Chance alone would score {error:.2f}, so smaller differences mean little.")
    lines += ["", *(f"{entry['name']}: {_parameters(entry['model'])}" for _, entry in entries)]
    return "\n".join(lines)


def _decibels(entry: dict[str, Any], name: str) -> str:
    return "-" if (value := entry[f"{name.lower()}_db"]) is None else f"{value:.2f}"


def _parameters(value: Any) -> str:
    """A model's table on one line, with dotted names for the parameters of its parts."""
    from gsstream.studies.grid import dotted_keys

    if isinstance(value, list):
        return f"[{', '.join(map(_parameters, value))}]"
    if not isinstance(value, dict):
        return f"{value:.4g}" if isinstance(value, float) else str(value)
    if "source_rate" in value:
        return f"a sum of {', '.join(value['parts'])}"
    return ", ".join(
        f"order {len(item)}" if name.endswith("correlation") else f"{name} {_parameters(item)}"
        for name, item in dotted_keys(value).items()
        if name != "kind"
    )
