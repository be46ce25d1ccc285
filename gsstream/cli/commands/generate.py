"""The command that makes noise."""

from dataclasses import dataclass
from typing import Annotated

from gsstream.cli.blocks import run_block_command
from gsstream.cli.options import (
    ModelOptions,
    Outputs,
    StreamOptions,
    WebOptions,
    option,
    with_groups,
)


@dataclass(frozen=True)
class NoiseLevelOptions:
    level_dbfs: Annotated[
        float | None, option("The background's absolute level, such as -40.", metavar="DB")
    ] = None
    burst_gain_db: Annotated[
        float | None, option("Raise the bursts, while the steady noise stays.", metavar="DB")
    ] = None


@with_groups
def generate(
    outputs: Outputs,
    *,
    noise: ModelOptions,
    level: NoiseLevelOptions,
    threads: Annotated[int | None, option("Threads to use; the samples stay the same.")] = None,
    stream: StreamOptions,
    web: WebOptions,
) -> None:
    """Make noise; endless without -n."""
    run_block_command("source", web, stream, noise, level, output=outputs, threads=threads)
