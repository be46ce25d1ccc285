"""The live dashboard and the metrics of running blocks."""

from collections.abc import Mapping
from contextlib import AbstractContextManager

from gsstream.errors import require_extra
from gsstream.runtime.control.server import Handler

__all__ = ["serve"]


def serve(
    http: str, blocks: Mapping[str, Handler], *, token: str | None = None
) -> AbstractContextManager[str]:
    """Serve the dashboard and `/metrics` from a background thread; the context gives the URL.

    `http` is HOST:PORT, or a port alone for loopback. Each handler answers control messages for
    one block, as `ControlClient.request` does. Beyond loopback, a `token` is needed.

    >>> with serve("127.0.0.1:0", {}) as url:
    ...     url.startswith("http://127.0.0.1:")
    True
    """
    for module in ("bokeh", "prometheus_client", "tornado"):
        require_extra("web", module, "--http")
    from gsstream.web.access import Access
    from gsstream.web.server import running

    return running(Access.parse(http, token), blocks)
