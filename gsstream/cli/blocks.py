"""What the commands that run one block share."""

import os
from typing import Any

from gsstream.cli.commands.run import dashboard
from gsstream.cli.expansion import check_not_inputs
from gsstream.cli.options import WebOptions, assignment
from gsstream.runtime.foreground import stop_on_signals


def run_block_command(type_name: str, web: WebOptions, *groups: Any, **keys: Any) -> None:
    from gsstream.runtime.runner import BlockRunner
    from gsstream.runtime.spec import build_spec

    keys |= {key: value for group in groups for key, value in vars(group).items()}
    assigned = dict(map(assignment, keys.pop("assignments", None) or ()))
    if keys.get("input") and not os.path.exists(keys.get("checkpoint") or ""):
        check_not_inputs(keys["input"], keys.get("output") or ())
    spec = build_spec(type_name, keys | assigned)
    runner = BlockRunner(spec)
    with stop_on_signals(runner.stop), runner, dashboard(web, {spec.name: runner.request}):
        runner.run()
