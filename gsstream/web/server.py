"""The life of the web server: one thread beside the stream, which it never holds up."""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import Iterator, Mapping

from tornado.httpserver import HTTPServer
from tornado.web import Application

from gsstream.errors import InputError
from gsstream.runtime.control.server import MAX_REQUEST_BYTES, Handler
from gsstream.web.access import Access
from gsstream.web.routes import make_application
from gsstream.web.watcher import Watcher

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 30  # A client that has gone quiet must not hold its connection for ever.
_CLOSING_SECONDS = 0.2  # The dashboard must not delay the end of a run.


@contextlib.contextmanager
def running(access: Access, blocks: Mapping[str, Handler]) -> Iterator[str]:
    watchers = {name: Watcher(name, handler) for name, handler in blocks.items()}
    application = make_application(access, watchers)
    listener = _listen(access)
    url = access.url(listener.getsockname()[1])
    loop, closing = asyncio.new_event_loop(), asyncio.Event()

    def work() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(_serve(application, listener, closing))

    thread = threading.Thread(target=work, name="dashboard", daemon=True)
    thread.start()
    try:
        for watcher in watchers.values():
            watcher.start()
        log.info("dashboard on %s", url)
        yield url
    finally:
        for watcher in watchers.values():
            watcher.close()
        loop.call_soon_threadsafe(closing.set)
        thread.join(_CLOSING_SECONDS)


def _listen(access: Access) -> socket.socket:
    family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
    try:
        listener = socket.create_server((access.host, access.port), family=family)
    except OSError as error:
        cause = str(error.strerror or error).partition(" (while")[0]
        raise InputError(f"--http cannot listen on {access.url(access.port)}: {cause}") from None
    listener.setblocking(False)
    return listener


async def _serve(application: Application, listener: socket.socket, closing: asyncio.Event) -> None:
    server = HTTPServer(
        application,
        max_body_size=MAX_REQUEST_BYTES,
        max_buffer_size=4 * MAX_REQUEST_BYTES,
        idle_connection_timeout=_PATIENCE_SECONDS,
        body_timeout=_PATIENCE_SECONDS,
    )
    server.add_socket(listener)
    await closing.wait()
    server.stop()
    await server.close_all_connections()
