"""The command that controls a running block."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gsstream.cli.options import Key, ServerKey, assignment, option, seconds, span
from gsstream.errors import InputError
from gsstream.validation import unknown_name


def ctl(
    endpoint: Annotated[str, typer.Argument(help="The block's --control address.")],
    op: Annotated[str, typer.Argument(metavar="get|set|stop")],
    assignments: Annotated[
        list[str] | None, typer.Argument(metavar="KEY=VALUE", help="What to set.")
    ] = None,
    at: Annotated[
        Any,
        option("The sample, or the time in the stream; now without it.", parser=span, metavar="N"),
    ] = None,
    timeout: Annotated[
        float | None,
        option("Seconds to wait for the answer; 5 without it.", parser=seconds, metavar="S"),
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Read or set the parameters of a running block, or stop it."""
    from gsstream.runtime.control.client import ControlClient

    if op not in ("get", "set", "stop"):
        raise unknown_name("operation", op, ("get", "set", "stop"))
    request: dict[str, Any] = {"op": op}
    if op == "set":
        from gsstream.noise.resolver import with_models_read

        # Files are read here, since a control message never names one.
        changes = with_models_read(dict(map(assignment, assignments or ())), Path())
        request |= {"params": changes, "at": at}
    elif assignments or at is not None:
        raise InputError(f"{op} takes no KEY=VALUE and no --at")
    with ControlClient(endpoint, timeout=timeout or 5.0, key=key, server_key=server_key) as client:
        try:
            reply = client.request(request)
        except TimeoutError as error:
            raise InputError(str(error)) from None
    if not reply.get("ok"):
        raise InputError(f"refused: {reply.get('error')}")
    print(json.dumps(reply, indent=2 if op == "get" else None))
