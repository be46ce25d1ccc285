"""The command that fits a recording."""

import json as jsonlib
import logging
import os
from pathlib import Path
from typing import Annotated

from gsstream.cli.options import (
    Force,
    Input,
    InputOptions,
    Json,
    Order,
    count,
    option,
    with_groups,
)
from gsstream.errors import InputError, require_extra

log = logging.getLogger(__name__)


@with_groups
def fit(
    input: Input,
    *,
    method: Annotated[str, option("auto (the default), ml, ecf, apd or paper.")] = "auto",
    order: Order = None,
    json: Json = False,
    save: Annotated[Path | None, option("Write the model here.", metavar="MODEL.toml")] = None,
    report: Annotated[
        Path | None, option("Write a page with plots and a verdict.", metavar="FILE.html")
    ] = None,
    force: Force = False,
    samples: Annotated[
        int | None, option("Use only this many.", "--samples", "-n", parser=count, metavar="N")
    ] = None,
    source: InputOptions,
) -> None:
    """Fit the GS model to a recording."""
    from gsstream.cli.progress import passes
    from gsstream.estimation.fit import fit as fit_samples
    from gsstream.formats.storage.atomic import check_writable, write_atomically
    from gsstream.noise.model_files import save_model
    from gsstream.runtime.replay import Replay
    from gsstream.runtime.reporting.table import print_estimate

    for path in filter(None, (save, report)):
        check_writable(path, force=force)
    if report:
        require_extra("plot", "matplotlib", "--report")
    with Replay(input, source.read_options(), samples) as recording:
        with passes(recording.length) as progress:
            estimate = fit_samples(recording, order=order, method=method, progress=progress)
        summary = {**estimate.to_dict(), "rate": recording.rate}
        if json:
            print(jsonlib.dumps(summary, allow_nan=False))
        else:
            print_estimate(summary)
        name = os.path.basename(input)
        if report:
            from gsstream.plots.report import render_report

            page = render_report(recording, estimate, name=name, rate=recording.rate)
            write_atomically(report, page.encode(errors="replace"), force=force)
            log.info("wrote %s", report)
    if save:
        if estimate.model is None:
            raise InputError(f"{save} was not written, since no model can be told from {input}")
        notes = {"fitted_to": name, "method": estimate.method, "warnings": list(estimate.warnings)}
        save_model(estimate.model, save, force=force, rate=recording.rate, notes=notes)
        log.info("wrote %s", save)
