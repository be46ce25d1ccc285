"""One injector with a socket for each antenna, against the stand-in for srsRAN's radio."""

import re
import tomllib

import numpy as np
import pytest
import zmq

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.runtime.pipeline.config import load_config
from tests.peers.helpers import ROOT, swap_ports
from tests.peers.test_srsran import SUBFRAME, Direction
from tests.processes import ANY_PORT
from tests.runtime.running import running

CONFIG = (ROOT / "configs" / "mimo.toml").read_text()


def ports(side):
    """The ports that the config's comment tells each end of the radio to use."""
    found = [int(port) for port in re.findall(rf"{side}_port\d=\S+?:(\d+)", CONFIG)]
    return {"base": found[:2], "ue": found[2:]}


def test_the_shipped_config_joins_the_ports_that_it_names(tmp_path):
    blocks = {spec.name: spec for spec in load_config("mimo", tmp_path)}
    for name, sender, receiver in ("downlink", "base", "ue"), ("uplink", "ue", "base"):
        ends = " ".join((*blocks[name].inputs, *blocks[name].output))
        wanted = [*ports("tx")[sender], *ports("rx")[receiver]]
        assert [int(port) for port in re.findall(r":(\d+)", ends)] == wanted


@pytest.fixture
def downlink(open_socket):
    transmitters = {port: open_socket(zmq.REP) for port in ports("tx")["base"]}
    known = {port: socket.last_endpoint.decode() for port, socket in transmitters.items()}
    config = tomllib.loads(swap_ports(CONFIG, lambda port: known.get(port, ANY_PORT)))
    keys = config["blocks"]["downlink"]
    with running(keys.pop("type"), **keys, seed=7) as block:
        receivers = [open_socket(zmq.REQ, endpoint) for endpoint in block.endpoints]
        yield block, list(map(Direction, transmitters.values(), receivers))


def test_bursts_and_changes_fall_together_though_no_antenna_waits(downlink):
    block, (first, second) = downlink
    block.ask("set", params={"snr_db": None})  # The model's own level, whatever the signal.
    ahead = [first.carry(np.zeros(count)) for count in (1, SUBFRAME, 7)]
    behind = [second.carry(np.zeros(5))]
    at = block.ask("set", params={"alpha": 0.9})["at"]
    assert at == SUBFRAME + 8
    behind += [second.carry(np.zeros(count)) for count in (2 * SUBFRAME, 3)]
    ahead.append(first.carry(np.zeros(SUBFRAME)))
    status = block.status_when(lambda status: status["samples"] == 2 * SUBFRAME + 8)
    assert len(status["antennas"]) == 2

    model = load_model("paper")
    noise = NoiseGenerator(model, seed=7, dtype="complex64", channels=2)
    before = noise.generate(at)
    noise.set_model(model.replace(alpha=0.9))
    expected = np.concatenate([before, noise.generate(SUBFRAME)])
    received = np.column_stack([np.concatenate(ahead), np.concatenate(behind)])
    assert np.array_equal(received, expected)
    # By chance, one antenna's loudest 1 % of samples would meet 1 % of the other's.
    loudest = abs(received) > np.quantile(abs(received), 0.99, axis=0)
    assert loudest[loudest[:, 0], 1].mean() > 0.3


def test_a_change_that_one_antenna_has_passed_reaches_none(downlink):
    block, (first, second) = downlink
    first.carry(np.ones(100))
    reply = block.runner.request({"op": "set", "params": {"enabled": False}, "at": 50})
    assert "has passed" in reply["error"]
    assert not np.array_equal(second.carry(np.ones(10 * SUBFRAME))[-9:], np.ones(9))


def test_an_error_on_one_antenna_ends_the_others(tmp_path, open_socket):
    np.ones(9, "c8").tofile(tmp_path / "in.cf32")
    silent = f"pull+{open_socket(zmq.PUSH).last_endpoint.decode()}"
    ends = {
        "input": [silent, tmp_path / "in.cf32"],
        "output": [tmp_path / "a.f32", tmp_path / "b.f32"],
    }
    with pytest.raises(InputError, match="complex"):
        run_block("injector", **ends)


def test_antennas_share_a_drawn_seed_and_each_has_its_burst_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.zeros(5000, "c8").tofile("in.cf32")
    keys = {"input": ["in.cf32"] * 2, "output": ["0.npy", "1.npy"], "log": "b.csv"}
    first, second = run_block("injector", **keys)["antennas"]
    assert first["seed"] == second["seed"]
    for k in range(2):
        peaks = np.loadtxt(f"b.{k}.csv", delimiter=",", skiprows=1, usecols=2)
        assert peaks.max() == pytest.approx(abs(np.load(f"{k}.npy")).max())
    for wrong, cause in ({"output": "0.npy"}, "2 outputs"), ({"checkpoint": "c"}, "checkpoint"):
        with pytest.raises(InputError, match=cause):
            run_block("injector", **keys | wrong)
