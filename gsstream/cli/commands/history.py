"""The command that reads a monitor's history."""

import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gsstream.cli.fitting import check_files, save_page
from gsstream.cli.options import CalibrationText, Force, option
from gsstream.cli.progress import progress_bar
from gsstream.errors import InputError, require_extra

if TYPE_CHECKING:
    from gsstream.monitor.history.reading import History

log = logging.getLogger(__name__)


def history(
    file: Annotated[str, typer.Argument(metavar="FILE.db", help="From monitor --history.")],
    *,
    start: Annotated[
        str | None,
        option("UTC, as 2026-03-01T22:00; the last 22:00; or the last 7d.", "--from", metavar="T"),
    ] = None,
    end: Annotated[str | None, option("The end of the period.", "--to", metavar="T")] = None,
    channel: Annotated[
        int | None, option("Only this one. A report shows the first without it.", metavar="N")
    ] = None,
    calibration: CalibrationText = None,
    csv: Annotated[
        Path | None, option("Write a row for each minute and channel; - prints.", metavar="FILE")
    ] = None,
    report: Annotated[Path | None, option("Write a page with plots.", metavar="FILE.html")] = None,
    save: Annotated[
        Path | None, option("Write a scenario that plays the period back.", metavar="MODEL.toml")
    ] = None,
    force: Force = False,
) -> None:
    """Tell what a monitor has stored, or play it back."""
    from gsstream.monitor.history.reading import read_history
    from gsstream.monitor.history.summary import csv_text, describe

    prints_csv = str(csv) == "-"
    check_files(file, None if prints_csv else csv, report, save, force=force)
    if report:
        require_extra("plot", "matplotlib", "--report")
    found = read_history(file, start, end, calibration=calibration)
    channels = sorted(set(found.minutes["channel"].tolist()))
    if channel is not None and channel not in channels:
        raise InputError(f"--channel {channel} is not among the {len(channels)}, counted from 0")
    if channel and save:
        raise InputError("twins are fitted to channel 0, so --save takes no other")
    channels = channels if channel is None else [channel]
    sys.stdout.write(csv_text(found, channels) if prints_csv else describe(found, channels) + "\n")
    if csv and not prints_csv:
        save_page(csv_text(found, channels), csv, force)
    if report:
        from gsstream.plots.history_report import render_history_report

        page = render_history_report(found, channels[0], name=os.path.basename(file))
        save_page(page, report, force)
    if save:
        _save_scenario(found, save, force)


def _save_scenario(found: "History", path: Path, force: bool) -> None:
    from gsstream.monitor.calibration import Calibration
    from gsstream.monitor.history.playback import scenario_of
    from gsstream.noise.model_files import save_model
    from gsstream.utc import utc_text

    with progress_bar(lines=False) as show:
        model = scenario_of(found, lambda share: show("measuring twins", share, 1))
    setup, start = found.setups[int(found.minutes["setup"][-1])], utc_text(found.start)
    notes = {"history": os.path.basename(found.path), "from": start, "to": utc_text(found.end)}
    if found.unit != "dBFS":
        notes["calibration"] = str(Calibration(setup["calibration"], found.unit))
    save_model(model, path, force=force, rate=setup["rate"], notes=notes)
    log.info("wrote %s, which lasts %d min from %s", path, (found.end - found.start) // 60, start)
