"""The command that ranks noise models on a recording."""

import contextlib
import io
import json as jsonlib
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from gsstream.cli.options import Force, Input, InputOptions, Json, Order, count, option, with_groups
from gsstream.errors import InputError, require_extra

if TYPE_CHECKING:
    import numpy as np

log = logging.getLogger(__name__)

_DEFAULT_SAMPLES, _MAX_SAMPLES = 1_000_000, 20_000_000
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@with_groups
def compare(
    input: Input,
    *,
    kinds: Annotated[
        str | None, option("Only these models, such as gs,asgn,class-a.", metavar="LIST")
    ] = None,
    threshold: Annotated[
        float | None,
        option("Bursts exceed this many robust standard deviations; 6 without it.", metavar="K"),
    ] = None,
    order: Order = None,
    seed: Annotated[int, option("Seed of the searches; 0 without it.")] = 0,
    json: Json = False,
    plot: Annotated[
        Path | None, option("Draw the curves as PNG, SVG or PDF.", metavar="FILE")
    ] = None,
    save: Annotated[Path | None, option("Write the best model here.", metavar="MODEL.toml")] = None,
    force: Force = False,
    samples: Annotated[
        int | None,
        option("Use the first N; 1M without it.", "--samples", "-n", parser=count, metavar="N"),
    ] = None,
    source: InputOptions,
) -> None:
    """Fit GS and seven other models to a recording, and rank them."""
    from gsstream.formats.storage.atomic import check_writable, write_atomically
    from gsstream.noise.base import KINDS
    from gsstream.noise.model_files import save_model
    from gsstream.studies.compare.figure import comparison_figure
    from gsstream.studies.compare.ranking import compare as compare_models

    names = None if kinds is None else [KINDS.find(k.strip()).kind for k in kinds.split(",")]
    for path in filter(None, (plot, save)):
        check_writable(path, force=force)
    if plot:
        require_extra("plot", "matplotlib", "--plot")
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, not {plot}")

    x, rate = _read(input, source, samples)
    with _progress() as progress:
        result = compare_models(
            x, names, order=order, threshold=threshold, seed=seed, progress=progress
        )
    summary = {**result.to_dict(), "rate": rate}
    print(jsonlib.dumps(summary, allow_nan=False) if json else _table(summary))
    name = os.path.basename(input)
    if save:
        notes = {"fitted_to": name, "method": "compare"}
        save_model(result.ranking[0].model, save, force=force, rate=rate, notes=notes)
        log.info("wrote %s", save)
    if plot:
        picture = io.BytesIO()
        comparison_figure(result, name, rate).savefig(picture, format=plot.suffix[1:].lower())
        write_atomically(plot, picture.getvalue(), force=force)
        log.info("wrote %s", plot)


def _read(
    target: str, source: InputOptions, wanted: int | None
) -> tuple["np.ndarray", float | None]:
    import numpy as np

    from gsstream.runtime.replay import Replay

    limit = _DEFAULT_SAMPLES if wanted is None else wanted
    if limit > _MAX_SAMPLES:
        raise InputError(f"--samples must be at most {_MAX_SAMPLES:,}, not {limit:,}")
    # One sample more than the default tells whether the input goes on.
    with Replay(target, source.read_options(), limit + (wanted is None)) as recording:
        pieces = list(recording())
    if gaps := sum(piece is None for piece in pieces):
        log.warning("the samples on either side of %d gaps were joined", gaps)
    x = np.concatenate([piece for piece in pieces if piece is not None] or [np.empty(0)])
    if len(x) > limit:
        log.warning("using only the first %s samples; --samples takes more", f"{limit:,}")
    return x[:limit], recording.rate


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal, and otherwise a line for each model."""
    from rich.console import Console
    from rich.progress import Progress

    console, begun = Console(stderr=True), set()
    with Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=1)

        def update(name: str, share: float) -> None:
            bar.update(task, description=name, completed=share)
            if name not in begun and not console.is_terminal:
                log.info("%3.0f %% done; now: %s", 100 * share, name)
            begun.add(name)

        yield update


def _table(summary: dict[str, Any]) -> str:
    entries = [(str(rank), entry) for rank, entry in enumerate(summary["ranking"], 1)]
    entries += [("", summary["estimate"])] if summary["estimate"] else []
    lines = [
        f"{summary['samples']:,} samples, with {summary['bursts']:,} bursts above "
        f"{summary['threshold']:.3g} robust standard deviations",
        "",
        _row("rank", "model", "score", "amplitude", "ICL", "CIL", "bursts"),
    ]
    for rank, entry in entries:
        figures = (entry[f"{key}_db"] for key in ("score", "amplitude", "icl", "cil"))
        cells = ("-" if figure is None else f"{figure:.2f}" for figure in figures)
        bursts = f"{entry['burst_rate'] * summary['samples']:,.0f}"
        lines.append(_row(rank, entry["name"], *cells, bursts))
    lines += ["", "Distances are in dB, and lower is better; - means that a model makes no bursts."]
    if (error := summary["sampling_error_db"]) is not None:
        lines.append(f"Chance alone would score {error:.2f}, so smaller differences mean little.")
    lines += ["", *(f"{entry['name']}: {_parameters(entry['model'])}" for _, entry in entries)]
    return "\n".join(lines)


def _row(rank: str, name: str, *cells: str) -> str:
    return f"{rank:>4}  {name:<16}" + "".join(f"{cell:>11}" for cell in cells)


def _parameters(table: dict[str, Any]) -> str:
    return ", ".join(
        f"order {len(value)}" if name == "correlation" else f"{name} {value:.4g}"
        for name, value in table.items()
        if name != "kind"
    )
