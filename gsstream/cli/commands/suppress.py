"""The command that takes bursts out of a signal."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

from gsstream.cli.blocks import run_block_command
from gsstream.cli.options import (
    ConversionOptions,
    FileOptions,
    Input,
    Outputs,
    StreamOptions,
    WebOptions,
    flag,
    option,
    positive_span,
    with_groups,
)


@dataclass(frozen=True)
class SuppressorOptions:
    variance: Annotated[
        str | None,
        option("Also write the noise power left in each sample, for soft bits.", metavar="OUT"),
    ] = None
    delay: Annotated[
        Any,
        option(
            "Allow no more delay than this; 1,536 samples without it.",
            parser=positive_span,
            metavar="N",
        ),
    ] = None


@with_groups
def suppress(
    input: Input,
    outputs: Outputs,
    *,
    own: SuppressorOptions,
    off: Annotated[bool, flag("--off", "Start switched off.")] = False,
    stream: StreamOptions,
    conversion: ConversionOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Take the bursts out of a passing signal, on all its channels, ahead of any receiver."""
    from gsstream.streams import ALL_CHANNELS

    if file.channel is None and not file.iq:
        file = replace(file, channel=ALL_CHANNELS)
    groups = own, stream, conversion, file
    run_block_command("suppressor", web, *groups, input=input, output=outputs, enabled=not off)
