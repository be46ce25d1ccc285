"""The command that measures a stream as it comes."""

from dataclasses import dataclass
from typing import Annotated, Any

from gsstream.cli.blocks import run_block_command
from gsstream.cli.options import (
    Band,
    FileOptions,
    Input,
    Json,
    Order,
    StreamOptions,
    WebOptions,
    flag,
    option,
    positive_span,
    seconds,
    with_groups,
)


@dataclass(frozen=True)
class EstimateOptions:
    band: Band = None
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


@with_groups
def monitor(
    input: Input,
    *,
    estimate: EstimateOptions,
    json: Json = False,
    no_twin: Annotated[bool, flag("--no-twin", "Publish reports without a twin.")] = False,
    stream: StreamOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Measure and model the noise in a stream, as it comes."""
    display = "json" if json else "table"
    keys = {"input": input, "display": display, "twin": not no_twin}
    run_block_command("estimator", web, estimate, stream, file, **keys)
