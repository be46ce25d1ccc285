"""The shipped config between two stand-ins that follow srsRAN's ZeroMQ protocol."""

import json
import math
import re

import numpy as np
import pytest
import zmq

from gsstream import load_model
from tests.peers.helpers import ROOT, commands, page, swap_ports
from tests.processes import ANY_PORT

RUN, SET_CLIP, SET_DOWNLINK, SET_UPLINK, GET_UPLINK = commands("srsran")
(BASE_TX, BASE_RX), (UE_TX, UE_RX) = (
    map(int, ports) for ports in re.findall(r"tx_port=\S+:(\d+),rx_port=\S+:(\d+)", page("srsran"))
)
SUBFRAME = 23_040
LONGEST = 3_072_000
QUIET_MILLISECONDS = 300
# What srsRAN 4G sends with its stock gains.
DOWNLINK_POWER, UPLINK_POWER = 5e5, 5e6


class Direction:
    """A transmitter's bound REP and a receiver's connected REQ."""

    def __init__(self, transmitter, receiver):
        self.transmitter, self.receiver = transmitter, receiver

    def transmit(self, samples):
        assert len(self.transmitter.recv()) == 1
        self.transmitter.send(samples.astype(np.complex64))

    def receive(self):
        self.receiver.send(b"\0")
        (frame,) = self.receiver.recv_multipart()
        return np.frombuffer(frame, np.complex64)

    def carry(self, samples):
        """Nothing more is sent until this has arrived, so a block that held some would hang."""
        self.transmit(samples)
        received = self.receive()
        assert len(received) == len(samples)
        return received


class Radio:
    def __init__(self, shell, open_socket, folder):
        transmitters = {port: open_socket(zmq.REP) for port in (BASE_TX, UE_TX)}
        known = {port: socket.last_endpoint.decode() for port, socket in transmitters.items()}
        config = (ROOT / "configs" / "srsran.toml").read_text()
        for seed, heading in enumerate(("[blocks.downlink]", "[blocks.uplink]")):
            config = config.replace(heading, f"{heading}\nseed = {seed}")
        # A file of that name comes before the shipped config.
        (folder / "srsran").write_text(swap_ports(config, lambda port: known.get(port, ANY_PORT)))
        self.pipeline, self._shell, self._bound = shell(RUN), shell, {}
        for name, table in re.findall(r"\[blocks\.(\w+)\]([^[]*)", config):
            for key, said in (("output", r"sending on rep\+"), ("control", "control on ")):
                port = int(re.search(rf"{key} = \S+:(\d+)", table)[1])
                self._bound[port] = self.pipeline.wait_for(rf"{name}: {said}(\S+)")
        self.downlink, self.uplink = (
            Direction(transmitters[tx], open_socket(zmq.REQ, self._bound[rx]))
            for tx, rx in ((BASE_TX, UE_RX), (UE_TX, BASE_RX))
        )

    def ctl(self, command):
        return json.loads(self._shell(swap_ports(command, self._bound.__getitem__)).finish())

    def stop(self):
        self.pipeline.popen.terminate()
        self.pipeline.finish()


@pytest.fixture
def radio(shell, open_socket, tmp_path):
    return Radio(shell, open_socket, tmp_path)


def tone(count, amplitude=0.1):
    return amplitude * np.exp(0.1j * np.arange(count, dtype=np.float32))


def assert_background(noise, deviation, alpha=1.2):
    """By the median of a rail, whose standard error is below 1 % on ten subframes."""
    model = load_model("paper").replace(alpha=alpha)
    expected = model.marginal.ppf(0.75) * deviation / math.sqrt(model.background_power)
    assert np.median(abs(noise.real)) == pytest.approx(expected, rel=0.05)


def test_each_direction_keeps_its_own_lock_step(radio):
    for moving, stalled in ((radio.downlink, radio.uplink), (radio.uplink, radio.downlink)):
        stalled.transmit(tone(7))
        for count in (1, 2, SUBFRAME, 1, 614_400, LONGEST, 3, SUBFRAME + 1):
            sent = tone(count)
            assert np.median(abs(moving.carry(sent) - sent)) < 0.02
        assert len(stalled.receive()) == 7

    # However late the reply, there is no second request, and the reply is not lost.
    link = radio.downlink
    link.transmitter.recv()
    link.receiver.send(b"\0")
    assert not link.receiver.poll(QUIET_MILLISECONDS)
    link.transmitter.send(bytes(40))
    assert len(link.receiver.recv()) == 40
    link.transmit(tone(1))
    assert not link.transmitter.poll(QUIET_MILLISECONDS)
    link.receive()

    radio.stop()
    total = 1 + 2 + 1 + 3 + 7 + 614_400 + LONGEST + 2 * SUBFRAME + 1
    assert f"uplink: stopped after {total:,} samples" in radio.pipeline.log
    assert f"downlink: stopped after {total + 6:,} samples" in radio.pipeline.log


def test_the_noise_follows_the_stock_gains_and_the_controls(radio):
    idle = np.zeros(10 * SUBFRAME)
    links = {radio.downlink: DOWNLINK_POWER, radio.uplink: UPLINK_POWER}
    for link, power in links.items():
        sent = tone(SUBFRAME, math.sqrt(power))
        assert np.median(abs(link.carry(sent) - sent)) < 0.01 * math.sqrt(power)
        assert_background(link.carry(idle), math.sqrt(power * 10**-5 / 2))

    assert radio.ctl(SET_DOWNLINK)["at"] == radio.ctl(SET_UPLINK)["at"] == 11 * SUBFRAME
    down, up = (link.carry(idle) for link in links)
    assert_background(down, math.sqrt(DOWNLINK_POWER * 10**-1.5 / 2 * 23.04 / 9))
    assert_background(up, math.sqrt(UPLINK_POWER * 10**-2.5 / 2), alpha=1.5)
    assert radio.ctl(SET_CLIP)["ok"]
    up = radio.uplink.carry(idle)

    # Nothing was clipped before that, and every sample since is counted.
    status = radio.ctl(GET_UPLINK)["status"]
    assert abs(up.view(np.float32)).max() == 1
    assert status["clipped"] == np.count_nonzero((abs(up.real) == 1) | (abs(up.imag) == 1))
    assert status["measured_power"] == pytest.approx(UPLINK_POWER, rel=1e-3)
    radio.stop()
