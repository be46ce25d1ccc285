"""What a user's own block declares, and what the blocks of release 0.2.0 left to be inferred."""

import dataclasses

import msgspec
import numpy as np
import pytest

from gsstream import Block, InputError, load_model, run_block
from gsstream.noise.base import KINDS
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.runtime.pipeline.config import load_config
from gsstream.runtime.spec import build_spec
from gsstream_blocks.noise_settings import NoiseSettings

pytestmark = pytest.mark.usefixtures("ones")


@pytest.fixture
def ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", np.ones(100))


class Passing(Block):
    def process(self, samples):
        return samples


@dataclasses.dataclass(frozen=True)
class GammaAsDataclass:
    gamma: float = 0.25


class GammaAsStruct(msgspec.Struct, frozen=True):
    gamma: float = 0.25


@pytest.mark.parametrize("settings", [GammaAsStruct, GammaAsDataclass])
def test_a_block_that_publishes_estimates_has_save_and_the_table(register, capsys, settings):
    class Guess(Passing):
        Settings, publishes_estimates, latest = settings, True, None

        def reports(self, final=False):
            twin = {"kind": "gaussian", "gamma": self.settings.gamma}
            self.latest = estimate | {"twin": twin if self.twins_wanted else None, "twin_index": 0}
            return [self.latest] * final

        def status(self):
            return {"estimate": self.latest}

    estimate = run_block("estimator", input="in.npy", rate=10)["estimate"]
    register(Guess)
    assert run_block("mine", input="in.npy")["estimate"]["twin"] is None
    run_block("mine", input="in.npy", rate=10, gamma=0.5, save="twin.toml", display="table")
    assert load_model("twin.toml").gamma == 0.5
    assert "gamma_g" in capsys.readouterr().out


def test_settings_that_build_a_model_take_any_kind_and_a_mirror(register):
    register(type("Noisy", (Passing,), {"Settings": NoiseSettings}))
    keys = {"input": "in.npy", "kind": "gaussian", "gamma": 2, "mirror": "ipc://monitor"}
    assert build_spec("mine", keys).settings == {"model": {"kind": "gaussian", "gamma": 2}}


class Counter(Passing):
    class Settings(msgspec.Struct, frozen=True):
        notes: str | None = None

    file_settings = ("notes",)

    def open_files(self, replace):
        self.replace = replace

    def write_files(self, last, reports, final):
        if final:
            with open(self.settings.notes, "w" if self.replace else "x") as file:
                file.write(str(last.end))


def test_a_declared_file_is_located_and_checked_and_may_differ_on_a_resume(register, tmp_path):
    register(Counter)
    spec = build_spec("mine", {"input": "in.npy", "notes": "n.txt"}, tmp_path / "site")
    assert spec.files_written == [spec.settings["notes"]] == [str(tmp_path / "site/n.txt")]
    with pytest.raises(InputError, match="named twice"):
        run_block("mine", input="in.npy", notes="./in.npy", force=True)
    for notes in ("first.txt", "second.txt", "first.txt"):
        run_block("mine", input="in.npy", notes=notes, checkpoint="state")
        assert (tmp_path / notes).read_text() == "100"


class Fader(Passing):
    """Its settings have the names of keys of every block."""

    class Settings(msgspec.Struct, frozen=True):
        rate: float = 1.0
        mirror: str = "none"
        depth: float = 0.0

    def status(self):
        return {"own": msgspec.structs.asdict(self.settings)}


def test_a_key_with_two_meanings_is_the_blocks_and_says_so(register, caplog):
    register(Fader)
    status = run_block("mine", input="in.npy", rate=3)
    assert (status["own"]["rate"], status["rate"]) == (3, None)
    assert "'rate' is taken as the block's own setting" in caplog.text


def test_a_settings_table_lets_both_be_given_and_a_checkpoint_knows_both(register, caplog):
    register(Fader)
    keys = {"input": "in.npy", "settings": {"rate": 3, "depth": 2}, "checkpoint": "state"}
    status = run_block("mine", rate=8000, **keys)
    assert (status["own"], status["rate"]) == ({"rate": 3, "mirror": "none", "depth": 2}, 8000)
    assert "is taken as" not in caplog.text
    with pytest.raises(InputError, match="another stream rate"):
        run_block("mine", rate=4000, **keys)
    with pytest.raises(InputError, match="given twice"):
        run_block("mine", depth=1, **keys)


def test_a_pipeline_leaves_a_blocks_own_setting_to_it(register, tmp_path):
    register(Fader)
    (tmp_path / "c.toml").write_text("[blocks.mine]\ninput = 'in.npy'\nmirror = 'concave'")
    (spec,) = load_config(tmp_path / "c.toml", tmp_path)
    assert (spec.settings, spec.mirror) == ({"mirror": "concave"}, None)


def test_a_models_parameter_that_a_key_hides_is_named(monkeypatch, caplog):
    @dataclasses.dataclass(frozen=True)
    class Clicks(GaussianModel):
        kind = "clicks"
        rate: float = 1.0

    monkeypatch.setitem(KINDS._loaded, "clicks", Clicks)
    assert build_spec("source", {"kind": "clicks", "gamma": 1, "rate": 5}).rate == 5
    assert "'rate' is taken as a key of the block" in caplog.text
