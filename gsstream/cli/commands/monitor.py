"""The command that measures a stream as it comes."""

from dataclasses import dataclass
from typing import Annotated, Any

from gsstream.cli.blocks import run_block_command
from gsstream.cli.options import (
    Band,
    CalibrationText,
    FileOptions,
    Input,
    Json,
    Order,
    SignalOptions,
    StreamOptions,
    WebOptions,
    count,
    flag,
    option,
    positive_span,
    seconds,
    with_groups,
)


@dataclass(frozen=True)
class EstimateOptions:
    band: Band = None
    band_only: Annotated[
        bool, flag("--band-only", "Give the twin and the alarm that band alone, too.")
    ] = False
    half_life: Annotated[
        Any,
        option("Forget with this half-life: 200k, or 10s.", parser=positive_span, metavar="N"),
    ] = None
    method: Annotated[str, option("The GS estimator: auto without it; ecf, ml, apd, none.")] = (
        "auto"
    )
    order: Order = None
    interval: Annotated[
        float | None, option("Seconds between reports; 1 without it.", parser=seconds, metavar="S")
    ] = None
    every: Annotated[
        Any,
        option("Report after so much of the stream instead.", parser=positive_span, metavar="N"),
    ] = None
    save: Annotated[
        str | None, option("Keep a twin of the stream in this model file.", metavar="MODEL.toml")
    ] = None
    log: Annotated[str | None, option("Also store reports as JSON Lines.", metavar="FILE")] = None
    publish: Annotated[
        str | None,
        option("Also send reports and twins, as on pub+tcp://HOST:PORT.", metavar="SOCKET"),
    ] = None


@dataclass(frozen=True)
class SiteOptions:
    calibration: CalibrationText = None
    max_background: Annotated[
        float | None, option("Alert above this background, in that unit or dBFS.", metavar="DB")
    ] = None
    max_burst_rate: Annotated[
        float | None, option("Alert above so many bursts a second.", metavar="N")
    ] = None
    history: Annotated[
        str | None, option("Keep each minute, alarms and twins in SQLite.", metavar="FILE.db")
    ] = None
    history_age: Annotated[
        str | None, option("Remove history that is older, such as 400d.", metavar="TIME")
    ] = None
    capture: Annotated[
        str | None, option("Keep the samples around alarms and large bursts.", metavar="FOLDER")
    ] = None
    capture_bytes: Annotated[
        int | None,
        option("Remove the oldest captures at this size; 1G.", parser=count, metavar="BYTES"),
    ] = None


@with_groups
def monitor(
    input: Input,
    *,
    estimate: EstimateOptions,
    signals: SignalOptions,
    site: SiteOptions,
    json: Json = False,
    no_twin: Annotated[
        bool, flag("--no-twin", "Publish, or keep a history, without twins.")
    ] = False,
    stream: StreamOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Measure and model the noise in a stream, as it comes."""
    display = "json" if json else "table"
    keys = {"input": input, "display": display, "twin": not no_twin}
    run_block_command("estimator", web, estimate, signals, site, stream, file, **keys)
