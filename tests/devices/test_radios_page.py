"""The page's commands run, with our stand-ins in place of its devices."""

import re

import numpy as np

from tests.peers.helpers import commands

_, MONITOR, TRANSMIT, MODEM, _ = commands("radios")  # Other tests here run the first and the last.


def test_the_three_set_ups(soapy_driver, card, command, tmp_path):
    np.float32(0.14 * np.sin(0.2 * np.arange(50_000))).tofile(card / "heard.raw")
    devices = {"USB": "microphone", "Headphones": "second", "rtlsdr": "test,zeros=1"}
    devices["hackrf"] = f"test,folder={tmp_path}"
    for line in (MONITOR, TRANSMIT, MODEM):
        ours = re.sub("(?<=://)" + r"\w+", lambda name: devices[name[0]], line)
        code, _, log = command(f"{ours.removeprefix('gsstream ')} -n 20k")
        assert (code, "20,000 samples" in log) == (0, True), log
    assert 0 < np.fromfile(tmp_path / "sent0", np.complex64).std() < 0.1
    added = np.fromfile(card / "second.raw", "f4")[:20_000] - np.fromfile(
        card / "heard.raw", "f4", 20_000
    )
    assert 0 < added.std() < 0.1
