"""The error that reports a user's mistake."""

from importlib.util import find_spec


class InputError(ValueError):
    """A value, file or message that cannot be used. The text is one line that names the cause."""


def require_extra(extra: str, module: str, purpose: str) -> None:
    """Refuse early, with the remedy, when an optional dependency is absent."""
    if find_spec(module) is None:
        raise InputError(
            f"{purpose} needs {module}: install gsstream with its '{extra}' extra, "
            f"as in pip install '.[{extra}]'"
        )
