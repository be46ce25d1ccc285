"""The files that keep a monitor running, and how it ends when its input does."""

import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zmq

from gsstream.monitor.alerts import ALERT_CODES
from gsstream.runtime.pipeline.config import load_config
from gsstream.web import metrics
from tests.processes import PATIENCE, send_end, send_samples

SERVICE = Path(__file__).parents[2] / "configs" / "service"
RULE_TEST = """
rule_files: [%s]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="gsstream", instance="a"}', values: 1x10}
      - {series: 'gsstream_alert{instance="a", code="no_input"}', values: 0x3 1x6}
    alert_rule_test:
      - {eval_time: 5m, alertname: GsstreamNoData}
      - {eval_time: 9m, alertname: GsstreamDown}
      - eval_time: 9m
        alertname: GsstreamNoData
        exp_alerts:
          - exp_labels: {instance: a, code: no_input, severity: critical}
            exp_annotations: {summary: "a is losing data: no_input."}
"""


def check(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not on PATH")
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_accepts_the_unit():
    assert "gsstream" not in check("systemd-analyze", "verify", SERVICE / "gsstream-site.service")


def test_prometheus_fires_the_rules(tmp_path):
    (tmp_path / "test.yml").write_text(RULE_TEST % (SERVICE / "alerts.yml"))
    assert "SUCCESS" in check("promtool", "test", "rules", tmp_path / "test.yml")


def test_the_rules_name_our_metrics_and_codes():
    rules = (SERVICE / "alerts.yml").read_text()
    names = {*metrics._GAUGES, *(f"{name}_total" for name, _ in metrics._COUNTERS.values())}
    assert {"alert"} < set(re.findall(r"gsstream_(\w+)", rules)) <= names
    codes = "|".join(re.findall(r'code=~"(.*?)"', rules)).split("|")
    assert {"no_input"} < set(codes) <= set(ALERT_CODES)


def test_the_shipped_config_holds_with_its_options_switched_on(tmp_path):
    text = (SERVICE.parent / "site.toml").read_text()
    (tmp_path / "site.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    (spec,) = load_config(tmp_path / "site.toml", tmp_path)
    assert spec.make_block().settings.history == str(tmp_path / "site.db")
    assert spec.settings["calibration"] == "-23 dBm"


def test_a_receiver_that_hangs_up_is_a_failure_after_the_last_report(command):
    def serve():
        with server.accept()[0] as client:
            noise = np.random.default_rng(1).integers(100, 156, 20_000, np.uint8)
            client.sendall(b"RTL0" + bytes(8) + noise.tobytes())

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(PATIENCE)
        pool.submit(serve)
        address = f"rtl_tcp://127.0.0.1:{server.getsockname()[1]}"
        code, out, log = command(f"monitor {address} --method none")
    assert (code, "background" in out) == (1, True)
    assert "has stopped; follow=true" in log


def test_an_end_mark_is_explained(command, open_socket):
    def send():
        send_samples(push, np.random.default_rng(1).normal(size=1000), 0)
        send_end(push, 1000)

    push = open_socket(zmq.PUSH)
    address = push.last_endpoint.decode()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(send)
        code, _, log = command(f"monitor pull+{address} --method none")
    assert code == 0
    assert "end mark closed this block; follow=true" in log
