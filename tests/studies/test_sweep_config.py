import re

import pytest

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.studies.sweep.config import find_configs, load_sweep, shipped_configs
from gsstream.studies.trials.settings import noise_of
from tests.studies.sweeps import write_study

BER = 'trial = "ber"\n[parameters]\ngsnr_db = 0\n'
OWN = 'trial = "trials:draw"\n'
HUGE = "".join(f"a{i} = {{start = 1, stop = 1000, step = 1}}\n" for i in range(8))


def load(folder, text):
    return load_sweep(write_study(folder, text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("rounds = 2", "missing key 'trial'"),
        (OWN + "round = 2", "'round'; did you mean 'rounds'"),
        (OWN + "rounds = 0", "key 'rounds'"),
        (OWN + "version = 2\nnovelty = 1", "key 'version' is 2"),
        ('trial = "bre"', "did you mean 'ber'"),
        ('trial = "trails:draw"', "did you mean 'trials'"),
        ('trial = "trials:drew"', "did you mean 'draw'"),
        ('trial = "trials.py:draw"', "without '.py'"),
        ('trial = "json:detect_encoding"', "argument named 'seed'"),
        ('trial = "trials:evaluate"', "missing parameter 'source'"),
        (OWN + "[grid]\nscael = [1]", "did you mean 'scale'"),
        (OWN + "[grid]\nscale = 1", "'grid.scale' must be a list"),
        (OWN + "[grid]\nscale = []", "'grid.scale' must be a list"),
        (OWN + "[grid]\nscale = [1, 1.0]", "'grid.scale' lists 1 twice"),
        (OWN + "[grid]\nscale = [nan]", "'grid.scale' is not a number"),
        (OWN + "[grid]\nscale = [1]\nrounds = 3", "'grid.rounds' is reserved"),
        (OWN + "[grid]\nscale = {start = 0, stop = 1, step = -1}", "does not lead"),
        (OWN + "[grid]\nscale = {start = 0, stop = 1, stepp = 1}", "did you mean 'step'"),
        (OWN + "[grid]\nscale = {start = 0, stop = 1, step = 1e-300}", "the limit is"),
        (OWN + "[grid]\n" + HUGE, "the limits are"),
        (OWN + "rounds = 1_000_000_000", "the limits are"),
        (OWN + "[parameters]\nscale = 1\n[grid]\nscale = [2]", r"also set under \[parameters\]"),
        (OWN + "[parameters]\nlabel = 2024-01-01", "in quotes"),
        (OWN + "[grid]\nscale = [1]\n[plot]\nx = 'scal'", "did you mean 'scale'"),
        (OWN + "[plot]\ntitel = ''", "did you mean 'title'"),
        (BER + "alhpa = 1", "did you mean 'alpha'"),
        (BER + "bits = 1.5", "key 'bits'"),
        (BER + "snr_db = 1", "one of 'gsnr_db' and 'snr_db'"),
        (BER + "receivers = ['cliper']", "did you mean 'clipper'"),
        (BER + "model = 'sas'\nreceivers = ['sequence']", "need GS noise"),
        (BER + "model = 'papr'", "key 'model'.*did you mean 'paper'"),
        (BER + f"samples_per_symbol = 1\ncorrelation = {[1] + [0] * 11}", "at most 10 symbols"),
        (BER + "rate = 0", "rate must be above 0"),
        (BER + "'a.b' = 1\na.b = 2", "'a.b' is set twice"),
        (BER + "'a.b' = 1\n[grid]\na.b = [2]", r"'grid.a.b' is also set under"),
        (BER + "[grid]\nrho = [0.5, 1.5]", "at rho = 1.5: rho must be"),
    ],
)
def test_a_mistake_is_named_with_its_file(sweep_folder, text, expected):
    with pytest.raises(InputError, match=rf"study\.toml: .*{expected}"):
        load(sweep_folder, text)


def test_a_module_that_fails_to_import_is_blamed_by_line(sweep_folder):
    (sweep_folder / "broken.py").write_text("\nimport absent_dependency\n")
    with pytest.raises(InputError, match=r"absent_dependency.*broken\.py, line 2"):
        load(sweep_folder, 'trial = "broken:trial"')


def test_cases_are_crossed_with_exact_ranges(sweep_folder):
    text = OWN + "cases = [{gate = 0}, {label = 'b'}]\ngrid.scale = {start=0, stop=0.3, step=0.1}"
    assert [point.values for point in load(sweep_folder, text).points.values()] == [
        case | {"scale": scale}
        for case in ({"gate": 0}, {"label": "b"})
        for scale in (0, 0.1, 0.2, 0.3)
    ]


def test_seeds_follow_values_rounds_and_the_study_seed_alone(sweep_folder):
    def seeds(text):
        sweep = load(sweep_folder, OWN + text)
        return {
            (point.values["scale"], point.values["gate"], number): sweep.seed_of(key, number)
            for key, point in sweep.points.items()
            for number in (1, 2)
        }

    first = seeds("grid = {scale = [1, 2], gate = [0, 1]}")
    assert len(set(first.values())) == 8
    assert first.items() < seeds("grid = {gate = [1, 0], scale = [3, 2.0, 1]}").items()
    reseeded = seeds("seed = 1\ngrid = {scale = [1, 2], gate = [0, 1]}")
    assert not set(first.values()) & set(reseeded.values())


def test_a_model_file_is_found_beside_the_config_and_defines_the_study(sweep_folder):
    beside = sweep_folder / "elsewhere"
    beside.mkdir()
    keys = []
    for gamma in (1, 2):
        (beside / "noise.toml").write_text(f"kind = 'gaussian'\ngamma = {gamma}")
        keys += load(beside, BER + "model = 'noise.toml'\nbits = 1e4").points
    assert len(set(keys)) == 2


def test_dotted_keys_reach_into_a_model_table_whether_quoted_or_not(sweep_folder):
    text = BER + (
        "model = {kind = 'sum', parts = {floor = 'gaussian', bursts = 'paper'}}\n"
        "KEY.rho = 0.25\n[grid]\nKEY.alpha = {start = 1, stop = 1.5, step = 0.5}"
    ).replace("KEY", "parts.bursts")
    points = load(sweep_folder, text).points
    assert load(sweep_folder, re.sub(r"(parts\.\S+)", r"'\1'", text)).points == points
    bursts = [point.arguments["model"]["parts"]["bursts"] for point in points.values()]
    assert [(part["alpha"], part["rho"]) for part in bursts] == [(1, 0.25), (1.5, 0.25)]


def test_a_function_of_the_user_gets_its_tables_whole(sweep_folder):
    (point,) = load(sweep_folder, OWN + "parameters.label = {a = 1}").points.values()
    assert point.arguments == {"label": {"a": 1}}


def test_the_rate_of_a_file_counts_only_for_a_model_that_needs_one(sweep_folder, monkeypatch):
    def arguments(text):
        return next(iter(load(sweep_folder, BER + text).points.values())).arguments

    (sweep_folder / "m.toml").write_text("kind = 'gaussian'\ngamma = 1\nrate = 8000")
    assert "rate" not in arguments("model = 'm.toml'")
    monkeypatch.setattr(NoiseModel, "needs_rate", True)
    assert arguments("model = 'm.toml'")["rate"] == 8000
    assert noise_of(arguments("model = 'm.toml'\nrate = 100"), seed=0).rate == 100
    with pytest.raises(InputError, match="needs a sample rate"):
        arguments("model = 'gaussian'")


def test_each_config_gets_the_module_beside_it(sweep_folder):
    for name in ("one", "two"):
        (sweep_folder / name).mkdir()
        (sweep_folder / name / "own.py").write_text(f"def trial(seed): return {name!r}")
        assert load(sweep_folder / name, 'trial = "own:trial"').study.run({}, 0) == name


@pytest.mark.parametrize("name", [name for name in shipped_configs() if "/" in name])
def test_shipped_configs_load_by_name_from_any_folder(sweep_folder, name):
    (path,) = find_configs(name)
    assert find_configs(name.partition("/")[2]) == [path]
    assert load_sweep(path).points


def test_a_folder_of_results_does_not_hide_the_shipped_folder(sweep_folder):
    (sweep_folder / "paper").mkdir()
    assert {"mse", "waveforms"} <= {path.stem for path in find_configs("paper")}
    with pytest.raises(InputError, match="did you mean 'paper'"):
        find_configs("papre")
