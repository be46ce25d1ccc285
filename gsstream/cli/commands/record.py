"""The command that stores, converts or relays a stream."""

from gsstream.cli.blocks import run_block_command
from gsstream.cli.options import (
    ConversionOptions,
    FileOptions,
    Input,
    Outputs,
    StreamOptions,
    WebOptions,
    with_groups,
)


@with_groups
def record(
    input: Input,
    outputs: Outputs,
    *,
    stream: StreamOptions,
    conversion: ConversionOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Store, convert or relay a stream."""
    run_block_command("sink", web, stream, conversion, file, input=input, output=outputs)
