import numpy as np
import pytest

from gsstream import InputError, run_block
from gsstream.streams import Buffer, Reader, Writer
from gsstream.transport.address import (
    SCHEMES,
    Address,
    Scheme,
    check_endpoint,
    is_loopback,
    parse_address,
)


def test_senders_bind_and_receivers_connect_unless_told():
    assert parse_address("push+tcp://*:1", sending=True).bind
    assert not parse_address("pull+ipc://x", sending=False).bind
    assert not parse_address("pub+tcp://h:1?bind=false", sending=True).bind
    assert parse_address("sub+tcp://*:1?bind=true", sending=False).bind


def test_a_new_scheme_is_one_entry_of_the_registry(monkeypatch):
    class RadioAddress(Address):
        format = "cu8"

    class Radio(Reader, Writer):
        def __init__(self, address, *_):
            self.air = channels.setdefault(address.endpoint, [])

        def read(self, limit):
            return Buffer(self.air.pop()) if self.air else None

        def write(self, buffer):
            self.air.append(buffer.samples)

        def close(self):
            pass

    channels = {}
    scheme = Scheme(lambda text, sending: RadioAddress(endpoint=text), Radio, Radio)
    monkeypatch.setitem(SCHEMES._loaded, "radio", scheme)
    run_block("source", kind="gaussian", gamma=0.1, samples=9, output="radio://a")
    run_block("sink", input="radio://a", output="radio://b")
    assert [(len(x), x.dtype) for x in channels["radio://b"]] == [(9, np.complex64)]


def test_an_address_is_refused_where_its_scheme_cannot_serve(monkeypatch):
    monkeypatch.setitem(SCHEMES._loaded, "radio", Scheme(print, print))
    with pytest.raises(InputError, match="only be an input"):
        run_block("source", output="radio://a")
    with pytest.raises(InputError, match=r"--mirror rtl_tcp.*pull, sub"):
        run_block("source", rate=1, mirror="rtl_tcp://127.0.0.1:1")


def test_a_key_may_hold_any_text():
    assert parse_address("sub+tcp://h:1?wire=raw&key=a%26b", sending=False).key == "a&b"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tcp://127.0.0.1:1", "pattern"),
        ("push+tcp://127.0.0.1:1", "pull, sub, req"),
        ("pull+tcp://127.0.0.1", "HOST:PORT"),
        ("pull+udp://127.0.0.1:1", "HOST:PORT"),
        ("pull+tcp://127.0.0.1:70000", "65535"),
        ("pull+tcp://*:1", "cannot connect"),
        ("pull+tcp://h:1?wrie=raw", "did you mean 'wire'"),
        ("pull+tcp://h:1?wire=gr", "unknown wire"),
        ("pull+tcp://h:1?bind=maybe", "true or false"),
        ("pull+tcp://h:1?pass_tags=true", "wire=raw"),
        ("pull+tcp://h:1?wait=1", "pub"),
    ],
)
def test_a_bad_address_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_address(text, sending=False)


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.0.2", "localhost", "[::1]"])
def test_loopback_hosts(host):
    assert is_loopback(check_endpoint(f"tcp://{host}:1", bind=True))


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example"])
def test_other_hosts(host):
    assert not is_loopback(check_endpoint(f"tcp://{host}:1", bind=True))
