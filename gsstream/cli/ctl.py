"""The command that controls a running block."""

import json
from typing import Annotated, Any

import typer

from gsstream.cli.options import Key, ServerKey, amount, count, numbers, option, quantity
from gsstream.errors import InputError
from gsstream.validation import unknown_name

_WORDS = {"true": True, "on": True, "false": False, "off": False, "none": None, "null": None}


def ctl(
    endpoint: Annotated[str, typer.Argument(help="The block's --control address.")],
    op: Annotated[str, typer.Argument(metavar="get|set|stop")],
    assignments: Annotated[
        list[str] | None, typer.Argument(metavar="KEY=VALUE", help="What to set.")
    ] = None,
    at: Annotated[
        int | None,
        option("The sample at which to set; now without it.", parser=count, metavar="INDEX"),
    ] = None,
    timeout: Annotated[
        float | None,
        option("Seconds to wait for the answer; 5 without it.", parser=amount, metavar="S"),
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
        request |= {"params": dict(map(_assignment, assignments or ())), "at": at}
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


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} is not of the form KEY=VALUE")
    key = key.replace("-", "_")
    if key == "model":  # Read here, since a control message never names a file.
        from gsstream.noise.model_files import load_model
        from gsstream.noise.tables import model_to_table

        return key, model_to_table(load_model(value))
    if value.lower() in _WORDS:
        return key, _WORDS[value.lower()]
    try:
        return key, numbers(value) if key == "correlation" or "," in value else float(
            quantity(value)
        )
    except typer.BadParameter:
        return key, value
