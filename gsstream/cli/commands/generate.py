"""The command that makes noise."""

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


@with_groups
def generate(
    outputs: Outputs,
    *,
    noise: ModelOptions,
    threads: Annotated[int | None, option("Threads to use; the samples stay the same.")] = None,
    stream: StreamOptions,
    web: WebOptions,
) -> None:
    """Make noise; endless without -n."""
    run_block_command("source", web, stream, noise, output=outputs, threads=threads)
