"""The commands that each run one block."""

from dataclasses import dataclass
from typing import Annotated, Any

from gsstream.cli.options import (
    ConversionOptions,
    FileOptions,
    Input,
    Json,
    ModelOptions,
    Order,
    Outputs,
    StreamOptions,
    WebOptions,
    amount,
    assignment,
    count,
    flag,
    option,
    with_groups,
)
from gsstream.cli.run import dashboard
from gsstream.runtime.foreground import stop_on_signals


@dataclass(frozen=True)
class LevelOptions:
    snr_db: Annotated[float | None, option("Signal to background, in dB.")] = None
    gsnr_db: Annotated[float | None, option("Generalised SNR, in dB.")] = None
    signal_power: Annotated[
        float | None, option("Mean |x|² of the signal; measured where active without it.")
    ] = None
    clip: Annotated[float | None, option("Limit each rail of the output to ± this.")] = None
    log: Annotated[
        str | None, option("Write where the bursts fell, as CSV.", "--burst-log", metavar="FILE")
    ] = None
    burst_threshold: Annotated[
        float | None, option("What counts as a burst, in background deviations; 6 without it.")
    ] = None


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
def generate(
    outputs: Outputs,
    *,
    noise: ModelOptions,
    threads: Annotated[int | None, option("Threads to use; the samples stay the same.")] = None,
    stream: StreamOptions,
    web: WebOptions,
) -> None:
    """Make noise; endless without -n."""
    _run_block("source", web, stream, noise, output=outputs, threads=threads)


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
    """Add noise to a passing signal. Without a ratio, the model's own scales set the level."""
    groups = level, noise, stream, conversion, file
    _run_block("injector", web, *groups, input=input, output=outputs, enabled=not off)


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
    _run_block("estimator", web, estimate, stream, file, input=input, display=display)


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
    _run_block("sink", web, stream, conversion, file, input=input, output=outputs)


def _run_block(type_name: str, web: WebOptions, *groups: Any, **keys: Any) -> None:
    from gsstream.runtime.runner import BlockRunner
    from gsstream.runtime.spec import build_spec

    keys |= {key: value for group in groups for key, value in vars(group).items()}
    assigned = dict(map(assignment, keys.pop("assignments", None) or ()))
    spec = build_spec(type_name, keys | assigned)
    runner = BlockRunner(spec)
    with stop_on_signals(runner.stop), runner, dashboard(web, {spec.name: runner.request}):
        runner.run()
