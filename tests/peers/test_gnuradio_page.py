"""The commands of docs/gnuradio.md and the example, on local sockets in place of the ports."""

import json
import math
import subprocess
import tempfile

import numpy as np
import pytest

from gsstream import ControlClient, NoiseGenerator, load_model
from tests.peers.helpers import ROOT, SYSTEM_PYTHON, SYSTEM_SCRIPTS, commands, swap_ports, tell
from tests.processes import ANY_PORT, PATIENCE, until

*_, INJECT, COMPILE, SHOW, CTL, MONITOR, GENERATE = commands("gnuradio")
EXAMPLE = "examples/noise_slider.grc"


def median_rail_error(snr_db):
    """Of QPSK at ±1 ± 1j, while the noise is too weak to move many samples across an axis."""
    model = load_model("paper")
    return model.marginal.ppf(0.75) * 10 ** (-snr_db / 20) / math.sqrt(model.background_power)


@pytest.fixture
def sockets():
    """A folder with a path short enough for a Unix socket."""
    with tempfile.TemporaryDirectory() as folder:
        yield folder


def test_the_slider_sets_the_noise_and_outlives_a_dead_injector(gnuradio, shell, tmp_path, sockets):
    # Sockets named by path need no free port, which neither side could know before the other.
    def local(text):
        return swap_ports(text, lambda port: f"ipc://{sockets}/{port}")

    (tmp_path / "examples").mkdir()
    (tmp_path / EXAMPLE).write_text(local((ROOT / EXAMPLE).read_text()))
    shell(COMPILE, env=gnuradio.environment).finish()
    driven = SHOW.replace(SYSTEM_PYTHON, f"{SYSTEM_PYTHON} '{SYSTEM_SCRIPTS}/drive_slider.py'")
    window = shell(f"{driven} >&2", env=gnuradio.environment, stdin=subprocess.PIPE)
    window.wait_for("no answer from")
    tell(window, "slide 25")
    window.wait_for("slid to 25")

    injector = shell(f"{local(INJECT)} --seed 1")
    with ControlClient(injector.control_endpoint(), timeout=PATIENCE) as control:
        for turn, snr_db in enumerate((25, 40)):
            tell(window, f"slide {snr_db}")
            until(lambda: control.get()["params"]["snr_db"] == snr_db)  # noqa: B023
            tell(window, f"error {control.get()['index'] + 1000} 40000")
            error = float(window.wait_for(r"error (\S+)", turn))
            assert error == pytest.approx(median_rail_error(snr_db), rel=0.1)
        shell(local(CTL)).finish()
        assert control.get()["params"]["alpha"] == 1.8
        control.stop()
    injector.finish()

    tell(window, "slide 0")
    window.wait_for("slid to 0")
    window.popen.stdin.close()
    window.finish()


def test_monitor_estimates_what_a_flowgraph_publishes(gnuradio, shell):
    noise = NoiseGenerator(load_model("paper"), seed=1, dtype="complex64").generate(100_000)
    endpoint, _ = gnuradio.send("pub", noise, key="rx", pass_tags=True, tag_offsets=[5])
    output = shell(swap_ports(MONITOR, lambda _: endpoint) + " -n 100k").finish()
    estimate = json.loads(output.splitlines()[-1])
    assert estimate["model"]["alpha"] == pytest.approx(1.2, abs=5 * estimate["stderr"]["alpha"])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [("complex64", ""), ("float32", f"--dtype float32 --gamma-g {0.2 / math.sqrt(2)}")],
)
def test_amplitude_converts_as_documented(gnuradio, shell, dtype, options):
    count = 100_000
    source = shell(f"{swap_ports(GENERATE, lambda _: ANY_PORT)} -n {count} --seed 1 {options}")
    ours, _ = gnuradio.receive("pull", source.sends_on(), dtype, count)
    theirs = gnuradio.noise(0.2, dtype, count)
    # Five standard errors of a ratio of two deviations; mixing up the rails would give 41 %.
    assert np.std(ours) / np.std(theirs) == pytest.approx(1, abs=5 / math.sqrt(count))
    source.finish()
