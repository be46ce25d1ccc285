"""The command that fits a twin."""

import json as jsonlib
import os
from pathlib import Path
from typing import Annotated

from gsstream.cli.fitting import check_files, save_fitted, save_page
from gsstream.cli.options import (
    CalibrationText,
    Force,
    Input,
    InputOptions,
    Json,
    Samples,
    SignalOptions,
    Start,
    option,
    with_groups,
)
from gsstream.cli.progress import progress_bar
from gsstream.errors import require_extra


@with_groups
def twin(
    input: Input,
    *,
    save: Annotated[Path | None, option("Write the twin here.", metavar="MODEL.toml")] = None,
    report: Annotated[
        Path | None, option("Write a page with both side by side.", metavar="FILE.html")
    ] = None,
    json: Json = False,
    ceiling_db: Annotated[
        float | None, option("Keep impulses within about so many dB of the largest recorded.")
    ] = None,
    seed: Annotated[int, option("Seed of the simulations; 0 without it.")] = 0,
    calibration: CalibrationText = None,
    force: Force = False,
    start: Start = None,
    samples: Samples = None,
    signals: SignalOptions,
    source: InputOptions,
) -> None:
    """Fit noise that a receiver cannot tell from a recording."""
    from gsstream.estimation.twin.fit import fit_twin
    from gsstream.monitor.calibration import Calibration
    from gsstream.plots.twin_text import describe
    from gsstream.runtime.replay import Replay

    check_files(input, save, report, force=force)
    units = {} if calibration is None else {"calibration": str(Calibration.parse(calibration))}
    if report:
        require_extra("plot", "matplotlib", "--report")
    with Replay(input, source.read_options(), samples, start) as recording:
        with progress_bar(lines=False) as show:
            found = fit_twin(
                recording,
                recording.rate,
                seed=seed,
                ceiling_db=ceiling_db,
                start=recording.start,
                progress=lambda work, share: show(work, share, 1),
                **vars(signals),
            )
        print(jsonlib.dumps(found.to_dict(), allow_nan=False) if json else describe(found))
        if save:
            error = {"receiver_error_db": [round(value, 2) for value in found.receiver_error]}
            warnings = {"warnings": list(found.warnings)} if found.warnings else {}
            save_fitted(found.model, save, force, found.rate, input, **error, **warnings, **units)
        if report:
            from gsstream.plots.twin_report import render_twin_report

            page = render_twin_report(recording, found, name=os.path.basename(input))
            save_page(page, report, force)
