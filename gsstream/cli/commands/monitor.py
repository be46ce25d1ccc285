"""The command that measures a stream as it comes."""

from dataclasses import dataclass
from typing import Annotated

from gsstream.cli.blocks import run_block_command
from gsstream.cli.options import (
    FileOptions,
    Input,
    Json,
    Order,
    StreamOptions,
    WebOptions,
    amount,
    count,
    option,
    with_groups,
)


@dataclass(frozen=True)
class EstimateOptions:
    method: Annotated[str, option("ecf (the default), ml or apd.")] = "ecf"
    order: Order = None
    half_life: Annotated[
        float | None, option("Forget with this half-life.", parser=amount, metavar="SAMPLES")
    ] = None
    interval: Annotated[
        float | None, option("Seconds between estimates; 1 without it.", parser=amount, metavar="S")
    ] = None
    every: Annotated[
        int | None, option("Estimate every so many samples instead.", parser=count, metavar="N")
    ] = None
    log: Annotated[str | None, option("Also store estimates as JSON Lines.", metavar="FILE")] = None
    publish: Annotated[
        str | None, option("Also send estimates, as on pub+tcp://HOST:PORT.", metavar="SOCKET")
    ] = None


@with_groups
def monitor(
    input: Input,
    *,
    estimate: EstimateOptions,
    json: Json = False,
    stream: StreamOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Estimate the noise in a stream, as it comes."""
    display = "json" if json else "table"
    run_block_command("estimator", web, estimate, stream, file, input=input, display=display)
