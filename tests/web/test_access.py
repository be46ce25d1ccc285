import logging
import socket

import pytest

from gsstream import InputError
from gsstream.web import serve
from gsstream.web.access import Access
from tests.web.stand_ins import ScriptedBlock, fetch

TOKEN = "open-sesame"
PATHS = ["", "blocks", "view?block=b", "metrics", "assets/page.js", "bokeh/bokeh-api.min.js"]
CHANGE = {"block": "b", "params": {"gain": 2}}


@pytest.mark.parametrize(
    ("http", "url"),
    [
        ("8050", "http://127.0.0.1:8050/"),
        (":8050", "http://127.0.0.1:8050/"),
        ("LocalHost:8050", "http://127.0.0.1:8050/"),
        ("http://127.0.0.1:8050/", "http://127.0.0.1:8050/"),
        ("[::1]:8050", "http://[::1]:8050/"),
    ],
)
def test_loopback_needs_no_token(http, url):
    access = Access.parse(http, None)
    assert access.url(access.port) == url


@pytest.mark.parametrize("http", ["", "localhost", ":65536", "a b:1", "::1:80", ":-1", ":８０"])
def test_a_malformed_address_is_refused(http):
    with pytest.raises(InputError, match="HOST:PORT"):
        Access.parse(http, TOKEN)


@pytest.mark.parametrize("token", [None, "", "  "])
@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "192.0.2.7", "lab.example", "0"])
def test_other_addresses_need_a_token(host, token):
    # Nothing listens until the context is entered, which it never is here.
    with pytest.raises(InputError, match="needs a token"):
        serve(f"{host}:8050", {}, token=token)
    assert Access.parse(f"{host}:8050", TOKEN).token


def test_names_accepted_beyond_loopback(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Bench")
    access = Access.parse("lab.example:8050", TOKEN)
    own = ["lab.example:8050", "192.0.2.7:8050", "[2001:db8::1]", "bench.local", "localhost:9"]
    assert [host for host in own if not access.accepts_host(host)] == []
    assert not any(map(access.accepts_host, ["other.example", "benchmark:8050", ""]))


@pytest.mark.parametrize("path", PATHS)
def test_host_and_origin_are_checked(dashboard, path):
    url = dashboard({"b": ScriptedBlock()})
    assert fetch(url, path, Origin=url.rstrip("/")).status == 200
    assert fetch(url, path, Host="localhost:9999").status == 200  # as through a tunnel
    for host in ("other.example", "127.0.0.1.other.example", "localhost.example", "192.0.2.7"):
        assert fetch(url, path, Host=host).status == 403
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        assert fetch(url, path, Origin=origin).status == 403


def test_another_site_cannot_change_a_block(dashboard):
    block = ScriptedBlock()
    url = dashboard({"b": block})
    assert fetch(url, "set", CHANGE, Origin="http://other.example").status == 403
    assert fetch(url, "set", CHANGE, Host="other.example").status == 403
    assert fetch(url, "set", CHANGE, Content_Type="text/plain").status == 415
    assert fetch(url, "set").status == 405
    assert block.changes == []
    assert fetch(url, "set", CHANGE).json() == {"ok": True, "at": 42}


def test_a_token_guards_every_path(dashboard, caplog):
    caplog.set_level(logging.DEBUG)
    block = ScriptedBlock()
    url = dashboard({"b": block}, token=TOKEN)
    for path, body in [*((path, None) for path in PATHS), ("set", CHANGE)]:
        assert fetch(url, path, body).status == 401
        for wrong in (TOKEN[:-1], TOKEN + "x", "", "é"):
            assert fetch(url, path, body, Authorization=f"Bearer {wrong}").status == 401
        assert block.changes == []
        assert fetch(url, path, body, Authorization=f"Bearer {TOKEN}").status == 200
    assert fetch(url, f"?token={TOKEN}%ff").status == 401
    assert TOKEN not in caplog.text


def test_the_token_in_an_address_is_exchanged_for_a_cookie(dashboard):
    url = dashboard({}, token=TOKEN)
    cookie, *attributes = fetch(url, f"?token={TOKEN}").headers["Set-Cookie"].split("; ")
    assert {"HttpOnly", "SameSite=Strict"} <= set(attributes)
    assert TOKEN not in cookie
    assert fetch(url, "blocks", Cookie=cookie).status == 200
    assert fetch(url, "blocks", Cookie=cookie[:-1]).status == 401
    assert "Set-Cookie" not in fetch(url, "?token=wrong").headers


def test_only_the_pages_own_files_are_served(dashboard):
    url = dashboard({})
    for path in (
        "assets/routes.py",
        "assets/../__init__.py",
        "assets/none.js",
        "bokeh/compiler.js",
    ):
        assert fetch(url, path).status == 404
    policy = fetch(url).headers["Content-Security-Policy"]
    assert {"default-src 'none'", "script-src 'self'"} <= set(policy.split("; "))
