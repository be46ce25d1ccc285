"""Whole searches, with a BPSK receiver made of shell tools."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gsstream import load_model
from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader
from gsstream.streams import ReadOptions
from gsstream.studies.margin.run import MarginSettings, find_margin
from tests.processes import until
from tests.studies.sweeps import BPSK_RECEIVER, take_calls, write_bpsk

pytestmark = pytest.mark.usefixtures("no_matplotlib")


def snr_db(ber):
    return 20 * np.log10(stats.norm.isf(ber))


def margin(signal, receiver=BPSK_RECEIVER, target=0.01, **settings):
    with open_file_reader(signal, ReadOptions(rate=8000)) as reader:
        settings = MarginSettings(receivers=[receiver], target=target, **settings)
        return find_margin(signal, reader, lambda _: {"gaussian": load_model("gaussian")}, settings)


def test_the_command_meets_theory_on_a_full_scale_signal(sweep_folder, launch):
    signal = write_bpsk(sweep_folder / "my $tx.s16", 32767)
    options = (
        "--target 1% --model paper --model gaussian --rate 8k --band 0:2k --bit-rate 8k --json"
    )
    command = launch(
        "margin", signal, "--receiver", BPSK_RECEIVER, *options.split(), "--max-runs", 60
    )
    result = json.loads(command.finish())
    paper, gaussian = result["models"]
    assert result["snr_db"] == paper["snr_db"]
    # Half of the noise is in the band, and Eb/N0 is half the SNR of real samples.
    assert gaussian["snr_db"] == pytest.approx(snr_db(0.01) + 3.01, abs=0.2)
    assert gaussian["ebn0_db"] == pytest.approx(snr_db(0.01) - 3.01, abs=0.2)
    assert gaussian["total_snr_db"] == pytest.approx(snr_db(0.01), abs=0.2)
    assert gaussian["gain_db"] < -6
    assert not gaussian["warnings"]
    model = load_model("paper")
    cost = 10 * np.log10(model.marginal.ppf(0.99) ** 2 / model.background_power) - snr_db(0.01)
    assert paper["cost_db_low"] < cost < paper["cost_db_high"] < paper["cost_db_low"] + 3
    assert "with the model paper, " in command.log
    assert "% of the samples were clipped" in command.log
    assert (sweep_folder / result["plot"]).read_bytes().startswith(b"\x89PNG")


def test_a_search_resumes_unless_the_receiver_has_changed(sweep_folder, caplog):
    signal, script = write_bpsk(sweep_folder / "quiet.s16", 1), sweep_folder / "receiver"
    script.write_text(f"[ $(wc -l < calls) -lt 15 ] || exit 9; {BPSK_RECEIVER}")
    (sweep_folder / "calls").touch()
    with pytest.raises(InputError, match=r"at an SNR of .* dB: the receiver failed \(exit code 9"):
        margin(signal, "sh receiver")
    assert take_calls(sweep_folder) == 15

    script.write_text(BPSK_RECEIVER)
    result = margin(signal, "sh receiver", workers=2)
    assert take_calls(sweep_folder) == result["runs"] - 15 + 4
    # Unscaled, a signal of one step would lose most of its noise to rounding. A value that rounds
    # to zero still counts as right, which is worth up to half a step in ten.
    assert result["gain_db"] > 15
    assert result["snr_db"] == pytest.approx(snr_db(0.01) - 0.45, abs=0.3)

    script.write_text("echo 0.5")
    with pytest.raises(InputError, match="never falls to the target"):
        margin(signal, "sh receiver")
    assert "the receiver has changed" in caplog.text
    assert len(Path(result["results"]).with_suffix(".earlier.csv").read_text().split()) > 15


@pytest.mark.parametrize(
    ("amplitude", "settings", "expected"),
    [
        (0, {}, "the signal is silent"),
        (9, {"target": 1.5}, "--target must be"),
        (9, {"pattern": "("}, "not a regular expression"),
        (9, {"band": (0, 5000)}, "reaches outside"),
        (9, {"output_format": "cf32_le"}, "the samples are real"),
        (9, {"out": Path("tx.s16"), "force": True}, "destroy the input"),
    ],
)
def test_a_mistake_is_refused_before_any_run(sweep_folder, amplitude, settings, expected):
    with pytest.raises(InputError, match=expected):
        margin(write_bpsk(sweep_folder / "tx.s16", amplitude), **settings)
    assert [path.name for path in sweep_folder.iterdir()] == ["tx.s16"]


def test_a_change_that_shows_in_one_noise_only_is_noticed(sweep_folder, command):
    np.full(2000, 100, "<i2").tofile("tx.s16")
    count = "od -An -v -td2 -w2 | grep -c -E -e '-{}$' | sed 's,$,/2000,'"
    line = "margin tx.s16 --receiver 'sh rx' --target 1% --model gaussian --model paper --json "
    line += (
        "--max-runs 40 --tolerance 3 --start-db 20 --gain-db 0 --require-snr-db 22 "
        "--set gamma_s=2000"
    )
    outcomes = []
    # Near its crossing, Gaussian noise never takes a sample to -100.
    for counted in "[0-9]{1,2}", "[0-9]+":
        (sweep_folder / "rx").write_text(count.format(counted))
        code, output, messages = command(line)
        outcomes.append((code, json.loads(output)["passed"], "has changed" in messages))
    assert outcomes == [(0, True, False), (1, False, True)]
    assert "the required 22 dB" in messages


@pytest.mark.parametrize(
    ("signal", "transmitter"), [("tx.s16", "cat"), ("--format ri16_le", "cp tx.s16 {}")]
)
def test_a_transmitter_makes_each_signal_for_all_receivers(
    sweep_folder, command, signal, transmitter
):
    np.full(3000, 3000, "<i2").tofile("tx.s16")
    receiver = BPSK_RECEIVER.replace("30000", "3000")
    code, output, messages = command(
        f"margin {signal} --transmitter 'echo {{seed}} >> seeds; {transmitter}' --model gaussian "
        f"--receiver '{receiver}' --receiver '{receiver}' --target 1% --start-db 9 "
        "--tolerance 0.5 --json"
    )
    assert code == 0, messages
    first, second = json.loads(output)["models"]
    assert first["snr_db"] == second["snr_db"] == pytest.approx(snr_db(0.01), abs=0.4)
    assert second["difference_db_low"] < 0 < second["difference_db_high"]
    seeds = (sweep_folder / "seeds").read_text().split()[-take_calls(sweep_folder) :]
    assert len(set(seeds)) == len(seeds) / 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "give SIGNAL"),
        ("--transmitter true", "must hold {seed}"),
        ("--transmitter 'true {seed}'", "wrote nothing to standard output"),
        ("--transmitter 'echo no fade {seed} >&2; exit 4'", "transmitter failed (exit code 4)"),
    ],
)
def test_a_failing_transmitter_is_explained(command, options, expected):
    code, _, messages = command(f"margin --receiver true --target 1% {options}")
    assert (code, expected in messages) == (2, True)


def test_a_kill_leaves_no_copy_of_the_signal(sweep_folder, launch, monkeypatch):
    (scratch := sweep_folder / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    signal = write_bpsk(sweep_folder / "tx.s16", 3000)
    search = launch("margin", signal, "--receiver", "touch began; sleep 280", "--target", 0.01)
    until((sweep_folder / "began").exists)
    assert list(scratch.glob("gsstream-*/signal"))
    search.popen.kill()
    until(lambda: not list(scratch.glob("gsstream-*")))
