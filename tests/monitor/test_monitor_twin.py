"""The twins that a monitor saves and publishes, and a mirror that follows them."""

import json

import numpy as np
import pytest
import zmq

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.measure.receivers import receiver_error
from gsstream.monitor import twin_file
from gsstream.monitor.twin_file import TwinFile
from gsstream.noise.base import model_to_table
from gsstream.runtime.pipeline.config import load_config
from tests.processes import ANY_PORT, receive, until
from tests.runtime.running import running

RATE, HALF_LIFE = 20_000, 80_000
LOUD, SOFT = ({"kind": "gaussian", "gamma": gamma} for gamma in (0.3, 0.01))


def preset(name, count, seed):
    return NoiseGenerator(load_model(name), seed=seed, rate=RATE).generate(count)


def test_a_mirror_follows_a_change_within_five_half_lives(tmp_path, open_socket):
    before, after = preset("sferics-twin", 2 * HALF_LIFE, 1), preset("mains-twin", 10**6, 2)
    np.save(tmp_path / "x.npy", np.concatenate((before, after[: 5 * HALF_LIFE])))
    log = tmp_path / "log.jsonl"
    keys = {"rate": RATE, "half_life": "4s", "every": "4s", "method": "ecf", "order": 1}
    keys |= {"publish": f"pub+{ANY_PORT}?wait=1", "save": tmp_path / "twin.toml"}
    with running("estimator", input=tmp_path / "x.npy", log=log, **keys) as monitor:
        follower = {"mirror": monitor.endpoints[0], "output": f"push+{ANY_PORT}"}
        with running("source", rate=RATE, seed=3, **follower) as mirror:
            monitor.finish()
            last = json.loads(log.read_text().splitlines()[-1])
            # The mirror waits on its output, so its parameters are those of its next sample.
            index = until(lambda: (now := mirror.ask("get"))["params"] == last["twin"] and now)[
                "index"
            ]
            pull, pieces = open_socket(zmq.PULL, mirror.endpoints[0]), []
            while sum(map(len, pieces)) < len(after):
                header, samples = receive(pull)
                pieces += [samples] * (header["index"] >= index)
    assert last["index"] == 7 * HALF_LIFE >= last["twin_index"] > len(before)
    assert receiver_error(after, np.concatenate(pieces)).mean < 2
    assert receiver_error(after, before).mean > 4
    saved = NoiseGenerator(load_model(tmp_path / "twin.toml"), seed=4, rate=RATE)
    assert receiver_error(after, saved.generate(len(after))).mean < 2


def test_the_shipped_mirror_is_wired_to_its_monitor(tmp_path):
    specs = {spec.name: spec for spec in load_config("mirror", tmp_path)}
    assert specs["monitor"].publish.partition("+")[2].partition("?")[0] in specs["mirror"].mirror


def test_saving_needs_a_rate_and_replaces_no_file_unasked(tmp_path):
    np.save(tmp_path / "x.npy", np.ones(100))
    keys = {"input": tmp_path / "x.npy", "save": tmp_path / "twin.toml"}
    with pytest.raises(InputError, match="needs the sample rate"):
        run_block("estimator", **keys)
    keys["save"].write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run_block("estimator", rate=RATE, **keys)
    assert keys["save"].read_text() == "mine"


def test_a_full_disk_keeps_the_last_twin_and_is_tried_again(tmp_path, monkeypatch):
    def refuse(*arguments, **keys):
        raise OSError(28, "No space left on device")

    file = TwinFile(path := tmp_path / "twin.toml", replace=False)
    file.update({"twin": LOUD, "twin_index": 1, "rate": RATE})
    with monkeypatch.context() as patch:
        patch.setattr(twin_file, "save_model", refuse)
        file.update({"twin": SOFT, "twin_index": 2, "rate": RATE})
        assert model_to_table(load_model(path)) == LOUD
        with pytest.raises(OSError, match="No space"):
            file.conclude()
    file.update({"twin": SOFT, "twin_index": 2, "rate": RATE})
    assert model_to_table(load_model(path)) == SOFT
