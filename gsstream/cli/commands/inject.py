"""The command that adds noise to a signal."""

from dataclasses import dataclass
from typing import Annotated

from gsstream.cli.blocks import run_block_command
from gsstream.cli.commands.generate import NoiseLevelOptions
from gsstream.cli.options import (
    Band,
    ConversionOptions,
    FileOptions,
    Input,
    ModelOptions,
    Outputs,
    StreamOptions,
    WebOptions,
    amount,
    flag,
    option,
    with_groups,
)

BitRate = Annotated[float | None, option("Bits a second.", parser=amount, metavar="N")]


@dataclass(frozen=True)
class LevelOptions(NoiseLevelOptions):
    snr_db: Annotated[
        float | None, option("Signal to background, the noise between bursts, in dB.")
    ] = None
    ebn0_db: Annotated[
        float | None, option("Eb/N0 against the background, in dB; needs --bit-rate.")
    ] = None
    bit_rate: BitRate = None
    band: Band = None
    gsnr_db: Annotated[float | None, option("Generalised SNR, in dB.")] = None
    signal_power: Annotated[
        float | None, option("Mean |x|² of the signal; measured where active without it.")
    ] = None
    gain_db: Annotated[
        float | None, option("Scale the signal before the noise is added.", metavar="DB")
    ] = None
    clip: Annotated[float | None, option("Limit each rail of the output to ± this.")] = None
    log: Annotated[
        str | None, option("Write where the bursts fell, as CSV.", "--burst-log", metavar="FILE")
    ] = None
    burst_threshold: Annotated[
        float | None, option("What counts as a burst, in background deviations; 6 without it.")
    ] = None


@with_groups
def inject(
    input: Input,
    outputs: Outputs,
    *,
    level: LevelOptions,
    off: Annotated[bool, flag("--off", "Start with the noise off.")] = False,
    noise: ModelOptions,
    stream: StreamOptions,
    conversion: ConversionOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Add noise to a passing signal. Without a ratio or level, it has the model's own scales."""
    groups = level, noise, stream, conversion, file
    run_block_command("injector", web, *groups, input=input, output=outputs, enabled=not off)
