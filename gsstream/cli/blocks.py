"""The commands that each run one block."""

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
    _run_block("source", stream, web, output=outputs, threads=threads, **vars(noise))


@with_groups
def inject(
    input: Input,
    outputs: Outputs,
    *,
    snr_db: Annotated[float | None, option("Signal to background, in dB.")] = None,
    gsnr_db: Annotated[float | None, option("Generalised SNR, in dB.")] = None,
    signal_power: Annotated[
        float | None, option("Mean |x|² of the signal; measured where active without it.")
    ] = None,
    clip: Annotated[float | None, option("Limit each rail of the output to ± this.")] = None,
    off: Annotated[bool, flag("--off", "Start with the noise off.")] = False,
    log: Annotated[
        str | None, option("Write where the bursts fell, as CSV.", "--burst-log", metavar="FILE")
    ] = None,
    burst_threshold: Annotated[
        float | None, option("What counts as a burst, in background deviations; 6 without it.")
    ] = None,
    noise: ModelOptions,
    stream: StreamOptions,
    conversion: ConversionOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Add noise to a passing signal. Without a ratio, the model's own scales set the level."""
    _run_block(
        "injector",
        stream,
        web,
        input=input,
        output=outputs,
        snr_db=snr_db,
        gsnr_db=gsnr_db,
        signal_power=signal_power,
        clip=clip,
        enabled=not off,
        log=log,
        burst_threshold=burst_threshold,
        **vars(noise) | vars(conversion) | vars(file),
    )


@with_groups
def monitor(
    input: Input,
    *,
    method: Annotated[str, option("ecf (the default), ml or apd.")] = "ecf",
    order: Order = None,
    half_life: Annotated[
        float | None, option("Forget with this half-life.", parser=amount, metavar="SAMPLES")
    ] = None,
    interval: Annotated[
        float | None, option("Seconds between estimates; 1 without it.", parser=amount, metavar="S")
    ] = None,
    every: Annotated[
        int | None, option("Estimate every so many samples instead.", parser=count, metavar="N")
    ] = None,
    json: Json = False,
    log: Annotated[
        str | None, option("Also store estimates as JSON Lines.", metavar="FILE")
    ] = None,
    publish: Annotated[
        str | None, option("Also send estimates, as on pub+tcp://HOST:PORT.", metavar="SOCKET")
    ] = None,
    stream: StreamOptions,
    file: FileOptions,
    web: WebOptions,
) -> None:
    """Estimate the noise in a stream, as it comes."""
    _run_block(
        "estimator",
        stream,
        web,
        input=input,
        method=method,
        order=order,
        half_life=half_life,
        interval=interval,
        every=every,
        display="json" if json else "table",
        log=log,
        publish=publish,
        **vars(file),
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
    _run_block("sink", stream, web, input=input, output=outputs, **vars(conversion) | vars(file))


def _run_block(type_name: str, stream: StreamOptions, web: WebOptions, **keys: Any) -> None:
    from gsstream.runtime.runner import BlockRunner
    from gsstream.runtime.spec import build_spec

    assigned = dict(map(assignment, keys.pop("assignments", None) or ()))
    spec = build_spec(type_name, vars(stream) | keys | assigned)
    runner = BlockRunner(spec)
    with stop_on_signals(runner.stop), runner, dashboard(web, {spec.name: runner.request}):
        runner.run()
