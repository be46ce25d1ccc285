"""What each URL answers. Every one of them passes the same checks first."""

import asyncio
import logging
import time
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import msgspec
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder
from tornado import web

from gsstream.noise.model_files import preset_names
from gsstream.noise.preset_groups import preset_groups
from gsstream.throttle import ThrottledLog
from gsstream.web.access import Access
from gsstream.web.metrics import BlockCollector
from gsstream.web.watcher import SPANS, Watcher

log = logging.getLogger(__name__)

_HERE = Path(__file__).parent
_HEADERS = {
    # Bokeh styles its elements inline. No script runs but the files served here.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:; form-action 'self'; "
    "base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache, private",
}


def make_application(access: Access, watchers: Mapping[str, Watcher]) -> web.Application:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(BlockCollector(list(watchers.values())))
    return web.Application(
        [
            (r"/", Page),
            (r"/blocks", Blocks),
            (r"/view", View),
            (r"/set", Set),
            (r"/metrics", Metrics),
            (r"/assets/([a-z]+\.(?:js|css))", Asset, {"path": str(_HERE)}),
            (r"/bokeh/(bokeh(?:-api)?\.min\.js)", Asset, {"path": str(_bokeh_scripts())}),
        ],
        default_handler_class=Missing,
        log_function=lambda handler: None,  # A request's URL may hold the token.
        access=access,
        watchers=watchers,
        registry=registry,
        presets={"presets": preset_names(), "preset_groups": preset_groups()},
        faults=ThrottledLog(log),
    )


def _bokeh_scripts() -> Path:
    """Found without importing Bokeh, which takes a second and is not otherwise needed."""
    package = find_spec("bokeh")
    assert package is not None
    return Path(str(package.origin)).parent / "server" / "static" / "js"


class Guarded(web.RequestHandler):
    def set_default_headers(self) -> None:
        self.clear_header("Server")
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        access, headers = self.settings["access"], self.request.headers
        host = headers.get("Host", "")
        if not access.accepts_host(host):
            raise self.refusal(403, "unknown Host; use the address or name given to --http")
        if not access.accepts_origin(headers.get("Origin"), host):
            raise self.refusal(403, "requests from other sites are refused")
        if access.token and not self._has_token(access):
            self.set_header("WWW-Authenticate", 'Bearer realm="gsstream"')
            raise self.ask_for_token()

    def _has_token(self, access: Access) -> bool:
        scheme, _, credentials = self.request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return access.accepts_token(credentials.strip().encode("latin-1", "replace"))
        # Browsers share cookies between the ports of a host.
        name = f"gsstream-{self.request.host.rpartition(':')[2].strip('[]')}"
        if offered := self.request.arguments.get("token"):
            if accepted := access.accepts_token(offered[-1].strip()):
                self.set_cookie(name, access.cookie, httponly=True, samesite="Strict")
            return accepted
        return access.accepts_cookie(self.get_cookie(name) or "")

    def ask_for_token(self) -> web.Finish:
        return self.refusal(401, "the token is missing or wrong")

    def refusal(self, status: int, reason: str) -> web.Finish:
        self.set_status(status)
        self.send_json({"ok": False, "error": reason})
        return web.Finish()

    def send_json(self, content: Any) -> None:
        self.set_header("Content-Type", "application/json")
        self.write(content if isinstance(content, bytes) else msgspec.json.encode(content))

    def watcher(self, name: str) -> Watcher:
        if name not in self.settings["watchers"]:
            raise self.refusal(404, f"there is no block {name!r:.80}")
        return self.settings["watchers"][name]

    def log_exception(self, typ: Any, value: BaseException | None, tb: Any) -> None:
        if not isinstance(value, web.HTTPError):
            self.settings["faults"].warn(f"the dashboard failed to answer: {value!r}")


class Missing(Guarded):
    def get(self) -> None:
        raise self.refusal(404, "there is no such page")


class Asset(Guarded, web.StaticFileHandler):
    def get_content_type(self) -> str:
        """Browsers run only what has the right type, and a system's table of types may err."""
        return f"text/{'css' if self.path.endswith('.css') else 'javascript'}; charset=utf-8"


class Page(Guarded):
    def get(self) -> None:
        self.write((_HERE / "page.html").read_bytes())

    def post(self) -> None:
        """The form with the token has been accepted."""
        self.redirect("./", status=303)

    def ask_for_token(self) -> web.Finish:
        self.set_status(401)
        page = (_HERE / "token.html").read_text("utf-8")
        self.write(page.replace(" hidden>", ">") if "token" in self.request.arguments else page)
        return web.Finish()


class Blocks(Guarded):
    def get(self) -> None:
        blocks = [watcher.summary() for watcher in self.settings["watchers"].values()]
        self.send_json({"blocks": blocks, "now": time.time(), **self.settings["presets"]})


class View(Guarded):
    def get(self) -> None:
        span = self.get_query_argument("span", "all")
        if span not in SPANS:
            raise self.refusal(400, f"span must be one of {', '.join(SPANS)}")
        # Tornado's own reader would alter control characters in a name.
        name = self.request.query_arguments.get("block", [b""])[-1].decode(errors="replace")
        self.send_json(self.watcher(name).view(span))


class Change(msgspec.Struct, forbid_unknown_fields=True):
    block: str
    params: dict[str, Any] = {}
    level_db: float | None = None


class Set(Guarded):
    async def post(self) -> None:
        # No other site can send this type without first asking, which we never grant.
        if self.request.headers.get("Content-Type", "").partition(";")[0] != "application/json":
            raise self.refusal(415, "the content type must be application/json")
        try:
            change = msgspec.json.decode(self.request.body, type=Change)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise self.refusal(400, f"not a valid change: {error}") from None
        watcher = self.watcher(change.block)
        self.send_json(await asyncio.to_thread(watcher.change, change.params, change.level_db))


class Metrics(Guarded):
    def get(self) -> None:
        encode, content_type = choose_encoder(self.request.headers.get("Accept", ""))
        self.set_header("Content-Type", content_type)
        self.write(encode(self.settings["registry"]))
