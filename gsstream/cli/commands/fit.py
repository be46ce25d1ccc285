"""The command that fits a recording."""

import json as jsonlib
import os
from pathlib import Path
from typing import Annotated

from gsstream.cli.commands.compare import rank, ranking_table
from gsstream.cli.fitting import burst_rate_text, check_files, preprocessed, save_fitted, save_page
from gsstream.cli.options import (
    Force,
    Input,
    InputOptions,
    Json,
    Order,
    Samples,
    SignalOptions,
    Start,
    option,
    with_groups,
)
from gsstream.cli.progress import passes
from gsstream.errors import InputError, require_extra


@with_groups
def fit(
    input: Input,
    *,
    kind: Annotated[str, option("The kind of model; gs without it.", metavar="NAME")] = "gs",
    method: Annotated[str, option("For gs: auto (the default), ml, ecf, apd or paper.")] = "auto",
    order: Order = None,
    json: Json = False,
    save: Annotated[Path | None, option("Write the model here.", metavar="MODEL.toml")] = None,
    report: Annotated[
        Path | None, option("Write a page with plots and a verdict.", metavar="FILE.html")
    ] = None,
    force: Force = False,
    start: Start = None,
    samples: Samples = None,
    signals: SignalOptions,
    source: InputOptions,
) -> None:
    """Fit the GS model, or another kind, to a recording."""
    from gsstream.monitor.faces import measure_noise
    from gsstream.monitor.report import Report
    from gsstream.monitor.table import print_estimate
    from gsstream.runtime.replay import Replay
    from gsstream.studies.fit import fit as fit_samples

    if source.channel == "all" or (source.channel is None and (source.channels or 1) > 1):
        raise InputError("fit takes one channel; pick it with --channel, counting from 0")
    check_files(input, save, report, force=force)
    if kind != "gs":
        if method != "auto":
            raise InputError(f"--method picks an estimator of gs noise; leave it out for {kind}")
        if report:
            raise InputError(f"--report is for gs alone; try: compare --kinds {kind} --plot FILE")
        result, rate = rank(input, source, signals, samples, [kind], start, order=order)
        summary = {**result.to_dict(), "rate": rate}
        fields = {k: v for k, v in summary.items() if k not in ("ranking", "estimate")}
        fields |= {"method": "search", **summary["ranking"][0]}
        print(jsonlib.dumps(fields, allow_nan=False) if json else ranking_table(summary))
        if save:
            save_fitted(result.ranking[0].model, save, force, rate, input, method="search")
        return
    if report:
        require_extra("plot", "matplotlib", "--report")
    with Replay(input, source.read_options(), samples, start) as replay:
        with passes(replay.length) as progress:
            recording = preprocessed(replay, signals, progress)
            estimate = fit_samples(recording, order=order, method=method, progress=progress)
        measured = measure_noise(recording.aligned, rate=recording.rate, keep_signals=True)
        bursts, occupancy = measured.to_dict()["bursts"], recording.signals.occupancy.share
        summary = {**estimate.to_dict(), "rate": recording.rate}
        summary["measured"] = {"bursts": bursts, "occupancy": occupancy}
        if json:
            print(jsonlib.dumps(summary, allow_nan=False))
        else:
            if bursts:
                print("{} bursts {}\n".format(*burst_rate_text(summary, recording.rate)))
            print_estimate(Report.from_dict(summary))
        if report:
            from gsstream.plots.report import render_report

            name = os.path.basename(input)
            page = render_report(recording, estimate, name=name, rate=recording.rate)
            save_page(page, report, force)
    if save:
        if estimate.model is None:
            raise InputError(f"{save} was not written, since no model can be told from {input}")
        notes = {"method": estimate.method, "warnings": list(estimate.warnings)}
        save_fitted(estimate.model, save, force, recording.rate, input, **notes)
