"""What the commands that run one block share."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from gsstream.cli.commands.run import dashboard
from gsstream.cli.expansion import check_not_inputs
from gsstream.cli.options import WebOptions, assignment
from gsstream.runtime.foreground import stop_on_signals

log = logging.getLogger(__name__)


def note_default_model(keys: Mapping[str, Any]) -> None:
    """A test in the default noise tells nothing of any site, so nobody should run one unawares."""
    if not any(keys.get(name) for name in ("model", "kind", "mirror")):
        log.info(
            "no --model is given, so the noise is based on 'paper', which is no real site's; "
            "`gsstream presets` lists others"
        )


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
        if type_name == "injector":
            note_default_model(keys | assigned)
        runner.run()
