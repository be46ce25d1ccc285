"""The error that reports a user's mistake."""

import shlex
import sys
from importlib.util import find_spec


class InputError(ValueError):
    """A value, file or message that cannot be used. The text is one line that names the cause."""


def require_extra(extra: str, module: str, purpose: str) -> None:
    """Refuse early, with the remedy, when an optional dependency is absent."""
    if find_spec(module) is None:
        command = [sys.executable, "-m", "pip", "install", *(_packages(extra) or [module])]
        raise InputError(
            f"{purpose} needs {module}, of gsstream's '{extra}' extra; "
            f"install it with {shlex.join(command)}"
        )


def _packages(extra: str) -> list[str]:
    """They are named one by one, since gsstream itself may not be where pip looks."""
    from importlib import metadata

    try:
        listed = [line.partition(";") for line in metadata.requires("gsstream") or ()]
    except metadata.PackageNotFoundError:
        return []
    return [package.strip() for package, _, marker in listed if f'"{extra}"' in marker]
