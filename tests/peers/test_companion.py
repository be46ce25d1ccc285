"""The blocks for GNU Radio Companion: installed, compiled by grcc, and run."""

import itertools
import json
import math

import numpy as np
import psutil
import pytest

from gsstream import Injector, Suppressor, load_model
from gsstream.cli.companion.gsstream_grc import NoiseLink
from gsstream.cli.companion.install import install_blocks, library_folder, remove_blocks
from tests.peers.helpers import ROOT, SYSTEM_PYTHON, SYSTEM_SCRIPTS, commands

INSTALL, COMPILE, SHOW, *_ = commands("gnuradio")


def block(name, id, **parameters):
    return {"name": name, "id": id, "parameters": parameters, "states": {"state": "enabled"}}


ENDING = {
    "options": {"parameters": {"id": "ending", "generate_options": "no_gui"}, "states": {}},
    "blocks": [
        block("samp_rate", "variable", value="8000"),
        block("clean", "blocks_vector_source_x", type="complex", repeat="False"),
        block("noise", "gsstream_noise_injector", snr_db="10", signal_power="1", seed="3"),
        block("injected", "blocks_vector_sink_x", type="complex"),
        block("suppressor", "gsstream_noise_suppressor", delay="1000"),
        block("cleaned", "blocks_vector_sink_x", type="complex"),
        block("source", "gsstream_noise_source", type="float", model="class-a", seed="4"),
        block("head", "blocks_head", type="float", num_items="50001"),
        block("made", "blocks_vector_sink_x", type="float"),
    ],
    "connections": [
        [first, "0", second, "0"]
        for chain in (
            ("clean", "noise", "injected"),
            ("noise", "suppressor", "cleaned"),
            ("source", "head", "made"),
        )
        for first, second in itertools.pairwise(chain)
    ],
    "metadata": {"file_format": 1},
}


def test_the_blocks_run_in_flowgraphs(gnuradio, shell, tmp_path):
    home = tmp_path / "a ${home} 100%"
    home.mkdir()
    environment = {**gnuradio.environment, "HOME": str(home)}
    for name in ("XDG_STATE_HOME", "GRC_HIER_PATH", "GR_STATE_PATH"):
        environment.pop(name, None)
    (tmp_path / "examples").mkdir()
    example = (ROOT / COMPILE.split()[-1]).read_text().replace("model:", "seed: '1', model:")
    (tmp_path / COMPILE.split()[-1]).write_text(example)
    (tmp_path / "ending.grc").write_text(json.dumps(ENDING))
    shell(f"{INSTALL} && PYTHONPATH= {COMPILE} ending.grc", env=environment).finish()
    assert (tmp_path / SHOW.split()[-1]).exists()
    driver = f"PYTHONPATH= {SYSTEM_PYTHON} '{SYSTEM_SCRIPTS}/drive_blocks.py'"
    driven = shell(driver, env=environment)
    facts = json.loads(driven.finish().splitlines()[-1])
    assert facts == {"running": 3, "tags": [70_001, 70_001 + 768], "left": []}
    found, paper = np.load(tmp_path / "found.npz"), load_model("paper")

    injector = Injector(paper, seed=3, snr_db=10, signal_power=1)
    assert np.array_equal(found["injected"], injector.process(np.ones(100_003, np.complex64)))
    assert np.array_equal(
        found["cleaned"], Suppressor(delay=768).process(found["injected"].astype("F"))
    )
    source = Injector(load_model("class-a"), seed=4, snr_db=0, signal_power=1)
    assert np.array_equal(found["made"], source.process(np.zeros(50_001, np.float32)))

    # The upper quantile of these bursty samples scatters by 3 %; the wrong α would be 40 % off.
    for name, snr_db, alpha in (("first", 20, 1.2), ("slid", 35, 1.8), ("refused", 35, 1.8)):
        model = paper.replace(alpha=alpha)
        gain = math.sqrt(10 ** (-snr_db / 10) / 2 / model.background_power)
        expected = gain * model.marginal.ppf(np.array([0.75, 0.975]))
        measured = np.quantile(abs(found[name].view(float)), [0.5, 0.95])
        assert measured == pytest.approx(expected, rel=0.15)
    assert "GS Noise Injector: the change is ignored: alpha" in driven.log


def test_a_block_goes_on_after_a_restart_and_ends_with_its_process(capfd):
    fixed = {"dtype": "complex64", "seed": 1, "is_source": True}
    link = NoiseLink("source", fixed, {"amplitude": np.float32(0.5), "model": "gaussian"})
    first, second, silent = np.empty((3, 1000), np.complex64)
    assert link.process(None, first) == 1000
    link.stop()
    link.start()
    link.process(None, second)
    whole = Injector(load_model("gaussian"), seed=1, snr_db=0, signal_power=0.25)
    assert np.array_equal([*first, *second], whole.process(np.zeros(2000, np.complex64)))
    link.configure({"amplitude": 0})
    link.process(None, silent)
    assert not silent.any()

    (server,) = (c for c in psutil.Process().children() if "companion" in " ".join(c.cmdline()))
    server.kill()
    assert link.process(None, first) == -1
    link.stop()
    assert "source: the stream ends here" in capfd.readouterr().err
    with pytest.raises(RuntimeError, match=r"source: .*'gausian'; did you mean 'gaussian'"):
        NoiseLink("source", fixed, {"model": "gausian"})


def test_the_suppressor_goes_on_after_a_restart_and_can_be_switched_off(capfd):
    fixed = {"dtype": "float32", "delay": None, "is_source": False, "suppresses": True}
    x = np.random.default_rng(1).standard_t(2, (3, 4000)).astype(np.float32)
    link, out = NoiseLink("suppressor", fixed, {}), np.empty_like(x)
    link.process(x[0], out[0])
    link.stop()
    link.start()
    link.configure({"enabled": "no"})
    link.process(x[1], out[1])
    link.configure({"enabled": 0})
    link.process(x[2], out[2])
    link.stop()
    assert np.array_equal(out[:2].ravel(), Suppressor().process(x[:2].ravel()))
    assert np.array_equal(out[2], x.ravel()[-4000 - link.delay : -link.delay])
    assert "the change is ignored: Suppressor On must be" in capfd.readouterr().err


def test_the_blocks_go_where_companion_looks_and_can_be_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.delenv("GRC_HIER_PATH", raising=False)
    monkeypatch.delenv("GR_STATE_PATH", raising=False)
    assert library_folder() == tmp_path / ".grc_gnuradio"
    (newer := tmp_path / "state/gnuradio").mkdir(parents=True)
    assert library_folder() == newer
    (newer / "mine.block.yml").touch()
    install_blocks(newer)
    assert len(list(newer.iterdir())) == 5
    remove_blocks(newer)
    assert [path.name for path in newer.iterdir()] == ["mine.block.yml"]
    monkeypatch.setenv("GR_STATE_PATH", str(tmp_path / "own"))
    assert library_folder() == tmp_path / "own"
    monkeypatch.setenv("GRC_HIER_PATH", ":~/first:/second")
    assert library_folder() == tmp_path / "first"


def test_no_parameter_that_takes_free_text_has_options(tmp_path):
    install_blocks(tmp_path)
    parameters = [
        p for f in tmp_path.glob("*.yml") for p in json.loads(f.read_text())["parameters"]
    ]
    assert {p["dtype"] for p in parameters if "options" in p} == {"enum"}
