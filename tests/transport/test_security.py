import stat

import numpy as np
import pytest
import zmq
import zmq.auth

from gsstream import ControlClient, InputError
from gsstream.runtime.spec import build_spec
from gsstream.transport.zeromq.security import write_key_pair
from tests.processes import ANY_PORT, receive_all

SERVER = ("--key", "server.key_secret", "--allow", "clients")


@pytest.fixture
def keys(tmp_path):
    for name in ("server", "clients/friend", "stranger"):
        write_key_pair(tmp_path / name)
    np.arange(1000, dtype=np.float32).tofile(tmp_path / "ramp.f32")
    return tmp_path


def test_keygen_writes_private_files_and_keeps_old_ones(launch, tmp_path):
    launch("keygen", "lab").finish()
    secret = tmp_path / "lab.key_secret"
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    public, private = zmq.auth.load_certificate(secret)
    assert zmq.curve_public(private) == public
    assert zmq.auth.load_certificate(tmp_path / "lab.key") == (public, None)
    launch("keygen", "lab").finish(2)
    assert zmq.auth.load_certificate(secret) == (public, private)


def test_only_allowed_keys_get_data_and_control(launch, open_socket, keys):
    sender = launch("record", "ramp.f32", f"push+{ANY_PORT}", "--control", ANY_PORT, *SERVER)
    server_key = keys / "server.key"
    with pytest.raises(InputError, match="refused us"):
        sender.control(key=keys / "stranger.key_secret", server_key=server_key).stop()
    with (
        ControlClient(sender.control_endpoint(), timeout=0.5) as keyless,
        pytest.raises((InputError, TimeoutError)),
    ):
        keyless.stop()
    source = f"pull+{sender.sends_on()}"
    stranger = launch(
        "record", source, "stolen.f32", "--key", "stranger.key_secret", "--server-key", server_key
    )
    stranger.wait_for("handshake failed")

    friend = ("--key", "clients/friend.key_secret", "--server-key", server_key)
    assert b'"samples": 0' in launch("ctl", sender.control_endpoint(), "get", *friend).finish()
    launch("record", source, "out.f32", *friend).finish()
    sender.finish()
    assert (keys / "out.f32").read_bytes() == (keys / "ramp.f32").read_bytes()
    assert not (keys / "stolen.f32").exists()


def test_a_plain_pyzmq_client_can_use_the_keys(launch, open_socket, keys):
    sender = launch("record", "ramp.f32", f"push+{ANY_PORT}", *SERVER)
    public, secret = zmq.auth.load_certificate(keys / "clients/friend.key_secret")
    server, _ = zmq.auth.load_certificate(keys / "server.key")
    pull = open_socket(
        zmq.PULL,
        sender.sends_on(),
        curve_publickey=public,
        curve_secretkey=secret,
        curve_serverkey=server,
    )
    assert receive_all(pull)[1].tolist() == list(range(1000))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--key", "server.key_secret"), "--allow"),
        (("--allow", "clients"), "--key"),
        (("--key", "server.key", "--allow", "clients"), "no secret key"),
        (("--key", "server.key_secret", "--allow", "ramp.f32"), "not a CURVE key"),
    ],
)
def test_half_a_set_of_keys_is_refused(launch, keys, options, cause):
    sender = launch("record", "ramp.f32", f"push+{ANY_PORT}", *options)
    sender.finish(2)
    assert cause in sender.log


def test_control_beyond_loopback_needs_keys_or_consent():
    exposed = {"control": "tcp://*:5556"}
    with pytest.raises(InputError, match="--insecure"):
        build_spec("source", exposed)
    assert build_spec("source", exposed | {"insecure": True}).control
    assert build_spec("source", exposed | {"key": "k", "allow": "a"}).control
