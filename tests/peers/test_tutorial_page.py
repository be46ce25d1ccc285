"""The tutorial runs as it is printed, with codec2's real modem, and so do the README's commands."""

import re
import shutil

import numpy as np
import pytest

from gsstream import read_recording, write_recording
from tests.peers.helpers import commands, page
from tests.processes import ANY_PORT
from tests.test_docs import examples

GENERATE, MONITOR, TWIN, BITS, MODULATE, MARGIN, LIVE, TURN_UP, STOP, *LAST = commands("tutorial")
EXPLAIN, STORM, SWITCH_ON = LAST
CONTROL = "tcp://127.0.0.1:5556"


def numbers(start, text):
    """Those of the line that starts so."""
    line = re.search(rf"^ *{start}(.*)", text, re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", line)]


def test_from_a_recording_to_a_tested_modem(command, shell, tmp_path):
    def run(line):
        code, output, log = command(line.removeprefix("gsstream "))
        assert code == 0, log
        return output

    def printed(start):
        return numbers(start, page("tutorial"))

    run(GENERATE)
    measured = run(MONITOR)
    for start in "background  ", "total  ", "Vd  ", "bursts  ":
        assert numbers(start, measured) == pytest.approx(printed(start), rel=0.05)

    mean, worst, _, chance_mean, chance_worst = numbers("Receiver error:", run(TWIN))
    assert mean <= chance_mean
    assert worst <= chance_worst
    assert "<h1>" in (tmp_path / "site.html").read_text(encoding="utf-8")

    readme = re.sub(r" +#.*", "", examples("README.md", "sh")[1]).splitlines()
    *readme_start, readme_inject, readme_suppress = readme
    assert readme_start == [MONITOR, TWIN]
    signal = 0.1 * np.sin(np.arange(20_000))
    write_recording("signal.wav", signal, 8000)
    run(f"{readme_inject} --seed 1")
    assert 0.05 < np.median(abs(read_recording("noisy.wav")[0] - signal)) / signal.std() < 0.2
    run(readme_suppress)
    noisy, clean = (read_recording(name)[0] - signal for name in ("noisy.wav", "clean.wav"))
    assert clean.std() < 0.9 * noisy.std()

    if not shutil.which("fdmdv_mod"):
        pytest.skip("Debian's codec2 is not installed")
    shell(f"{BITS} && {MODULATE}").finish()
    margins = run(MARGIN)
    for model in "site.toml ", "site.wav ", "gaussian ":
        # Each search ends within ±0.5 dB, and the twin's fit differs between machines.
        assert numbers(model, margins)[0] == pytest.approx(printed(model)[0], abs=1.2)
    assert (tmp_path / "margin.png").exists()

    live = shell(LIVE.replace(CONTROL, ANY_PORT) + " >&2")
    endpoint = live.control_endpoint()
    assert float(live.wait_for(r"BER (\S+)", 1)) < 0.01
    run(TURN_UP.replace(CONTROL, endpoint))
    assert float(live.wait_for(r"BER (\S+)", live.log.count("BER ") + 1)) > 0.02
    run(STOP.replace(CONTROL, endpoint))
    live.finish()
    assert "background SNR 6.0 dB" in live.log

    # A coarse search is enough to see the column; the storm shows that the suppressor helps.
    (tmp_path / "short.s16").write_bytes((tmp_path / "tx.s16").read_bytes()[:64_000])
    explained = run(EXPLAIN.replace("tx.s16", "short.s16").replace("ance 0.5", "ance 4"))
    assert numbers("site.toml ", explained.partition("suppressor (dB)")[2])[-1] > 0
    # At full speed, it is switched on well before the last of the lines that are compared.
    storm = shell(STORM.replace(CONTROL, ANY_PORT).replace(" --realtime", "") + " >&2")
    endpoint = storm.control_endpoint()
    storm.wait_for(r"BER (\S+)", 7)
    run(SWITCH_ON.replace(CONTROL, endpoint))
    storm.wait_for(r"BER (\S+)", storm.log.count("BER ") + 12)
    run(STOP.replace(CONTROL, endpoint))
    storm.finish()
    rates = [float(rate) for rate in re.findall(r"BER (\S+)", storm.log)]
    assert np.median(rates[-9:-1]) < 0.7 * np.median(rates[:8])
