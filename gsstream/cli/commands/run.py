"""The command that runs a pipeline."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from gsstream.cli.options import WebOptions, option, with_groups

if TYPE_CHECKING:
    from gsstream.runtime.control.server import Handler


@with_groups
def run(
    config: Annotated[str, typer.Argument(help="A TOML file, or a shipped config such as demo.")],
    *,
    only: Annotated[str | None, option("Run this block alone.", metavar="NAME")] = None,
    web: WebOptions,
) -> None:
    """Run a pipeline, one process a block."""
    from gsstream.runtime.pipeline.supervisor import Pipeline

    with Pipeline(config, only) as pipeline, dashboard(web, pipeline.handlers):
        pipeline.run()


def dashboard(
    web: WebOptions, blocks: Mapping[str, "Handler"]
) -> contextlib.AbstractContextManager[object]:
    if web.http is None:
        return contextlib.nullcontext()
    from gsstream.web import serve

    return serve(web.http, blocks, token=web.token)
