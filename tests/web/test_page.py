"""The pages in real headless Chromium."""

import re
import signal
import time

import numpy as np
import pytest
from selenium.webdriver.common.keys import Keys

from gsstream import Estimate
from gsstream.plots.report import render_report
from gsstream.utc import utc_text
from tests.monitor.scenes import RATE, minute, monitor
from tests.processes import until
from tests.runtime.running import running
from tests.web.browser import (
    complaints,
    find,
    fits_sideways,
    glyphs,
    load_preset,
    text,
    type_into,
    wait_for_text,
)
from tests.web.stand_ins import MODEL, ScriptedBlock, estimate, metrics

MARKUP = '</title><img src="x" onerror="document.title=1"><b>$$x^2$$</b> $a$ &amp;'


def test_the_estimate_follows_a_control(page, launch):
    pipeline = launch("run", "dashboard", "--http", "0")
    url = pipeline.wait_for(r"dashboard on (\S+)")
    page.get(url)

    def shows_rho(wanted):
        row = re.search(r"\(rho\)\t([\d.]+)\t.*\t([\d.]+)", text(page, "#estimate"))
        return row and abs(float(row[1]) - wanted) < 0.04 and float(row[2]) == wanted

    until(lambda: shows_rho(0.5))
    type_into(find(page, "[name=half_life]"), "50k")
    wait_for_text(page, "[data-block=estimator] .outcome", "Set from sample")
    type_into(find(page, "[name=rho]"), "0.8")
    until(lambda: shows_rho(0.8))
    wait_for_text(page, "#alarms", "change near sample")

    band, alarms, estimates, _, truth = glyphs(page, "#history-rho .plot")
    assert [truth["y"][0], truth["y"][-1]] == [0.5, 0.8]
    known = [rho for rho in estimates["y"] if rho is not None]  # The first report may have none.
    assert known[-1] - known[0] > 0.2
    assert len(band["x"]) > len(estimates["x"])
    assert estimates["x"][0] < alarms["x0"][-1] < estimates["x"][-1]
    assert all(len(curve["x"]) > 20 for curve in glyphs(page, "#exceedance"))
    assert re.search(r"Background\s+[\d.]+ dBFS", text(page, "#tile-level"))
    assert len(glyphs(page, "#spectrum")[0]["y"]) == 129
    assert glyphs(page, "#apd")[0]["x"][2] > 0
    wait_for_text(page, "#waterfall-note", "dBFS/Hz")
    assert max(glyphs(page, "#waveform")[0]["top"]) > 50
    assert metrics(url)["gsstream_parameter", "estimator", "half_life"] == 50_000

    fetched = page.execute_script(
        "return performance.getEntriesByType('resource').map(e => e.name)"
    )
    assert {name[: len(url)] for name in fetched} == {url}
    assert complaints(page) == []
    pipeline.popen.send_signal(signal.SIGINT)
    pipeline.finish()
    wait_for_text(page, "#connection", "no connection")


def test_an_injectors_controls(page, dashboard, resting_block):
    injector = resting_block("injector", input="pull+tcp://127.0.0.1:0?bind=true")
    page.get(dashboard({"noise": injector}))

    def wait_for_params(**wanted):
        until(lambda: wanted.items() <= injector({"op": "get"})["params"].items())

    type_into(find(page, "[name=rho]"), "7")
    reason = injector({"op": "set", "params": {"rho": 7}})["error"]
    wait_for_text(page, ".outcome", f"Refused: {reason}")
    until(lambda: find(page, "[name=rho]").get_property("value") == "0.5")

    find(page, "[name=enabled]").click()
    wait_for_params(enabled=False)
    find(page, ".steps button:last-child").click()
    wait_for_params(gamma_g=pytest.approx(2 * 10**0.5))
    type_into(find(page, "[name=correlation]"), "1, 0.7")
    wait_for_params(correlation=[1, 0.7])
    find(page, "[type=range][aria-label^=α]").send_keys(Keys.RIGHT)
    wait_for_params(alpha=1.25)
    type_into(find(page, "[name=snr_db]"), "12")
    wait_for_params(snr_db=12)
    until(lambda: not find(page, ".steps").is_displayed())

    load_preset(page, "markov-gaussian")
    type_into(find(page, "[name=stay]"), "0.5")
    wait_for_params(kind="markov-gaussian", stay=0.5, snr_db=12)
    assert page.find_elements("name", "alpha") == []

    load_preset(page, "class-b")
    find(page, ".parts > summary").click()
    wait_for_text(page, ".part", "parts.stable: sas")
    find(page, ".part > summary").click()
    type_into(find(page, "[name='parts.stable.gamma']"), "1.5k")
    until(lambda: injector({"op": "get"})["params"]["parts"]["stable"]["gamma"] == 1500)
    assert complaints(page) == []


def test_markup_stays_text_and_odd_blocks_break_nothing(page, dashboard):
    unknown = dict.fromkeys(MODEL)
    nothing = estimate(model=unknown, stderr=unknown, order=None, bursts=None, warnings=[MARKUP])
    own = ScriptedBlock(
        {MARKUP: MARKUP, "__proto__": 1, "table": {"a": [1]}, "kind": None},
        {"envelope": 3},
        type=MARKUP,
        samples="many",
    )
    estimator = ScriptedBlock(estimate=nothing | {"method": MARKUP}, alarms=0)
    page.get(dashboard({MARKUP: estimator, "own" + "g" * 200: own}))
    for selector in ("#blocks", "#warnings", "#estimate-note", "#controls", "#waveform-choice"):
        wait_for_text(page, selector, MARKUP)
    assert text(page, "#estimate").count("not determined") == 5

    type_into(find(page, "[name=__proto__]"), "2")
    until(lambda: own.changes == [{"__proto__": 2}])
    assert page.find_elements("css selector", "img") == []
    assert page.title == "gsstream"
    assert all(fits_sideways(page, width) for width in (1400, 800, 360))
    assert complaints(page) == []


def test_the_page_is_not_live_without_input_and_shows_a_mirrors_age(page, dashboard):
    alerts = {"no_input": "no input for 3 s"}
    monitor = ScriptedBlock(estimate=estimate(time.time()), alarms=0, alerts=alerts, throughput=0.0)
    mirror = ScriptedBlock(mirror={"age": 42.4, "updates": 1, "refused": 0}, throughput=1.0)
    page.get(dashboard({"monitor": monitor, "mirror": mirror}))
    wait_for_text(page, "#connection", "no input")
    assert text(page, "#warnings") == "monitor: no input for 3 s (no_input)"
    assert "0 S/s" in text(page, "#blocks")
    assert "twin 42 s old" in text(page, "#blocks")
    monitor.status |= {"alerts": {}, "throughput": 5.0}
    wait_for_text(page, "#connection", "live")


def test_a_suppressor_shows_its_work_and_can_be_switched_off(page, dashboard, tmp_path):
    random = np.random.default_rng(1)
    np.save(tmp_path / "in.npy", random.normal(size=5000) * np.tile([1] * 99 + [10], 50))
    with running(
        "suppressor", input=tmp_path / "in.npy", loop=True, rate=1e5, realtime=True
    ) as block:
        url = dashboard({"b": block.runner.request})
        page.get(url)

        def shows_its_work():  # The first figures are from before it has learnt the noise.
            shares = [float(one) for one in re.findall(r"([\d.]+) %", text(page, "#overview"))]
            return shares and 30 < shares[0] < 70 and 0.3 < shares[1] < 5

        until(shows_its_work)
        found = {name: value for (name, *_), value in metrics(url).items()}
        assert 0.003 < found["gsstream_suppressor_time_ratio"] < 0.05
        assert 0.3 < found["gsstream_suppressor_power_ratio"] < 0.7
        find(page, "input[name=enabled]").click()
        wait_for_text(page, "#blocks", "off")


def test_a_browser_signs_in_with_the_token(page, dashboard):
    url = dashboard({"b": ScriptedBlock()}, token="open sesame")
    page.get(url)
    type_into(find(page, "#token"), "wrong")
    wait_for_text(page, "body", "That is not the token")
    type_into(find(page, "#token"), "open sesame")
    wait_for_text(page, "#connection", "live")
    page.delete_all_cookies()
    find(page, "#token")
    page.get(f"{url}?token=open+sesame")
    wait_for_text(page, "#connection", "live")
    assert page.current_url == url


def test_the_report_shows_its_pictures_and_its_name_as_text(page, tmp_path):
    samples = np.random.default_rng(1).standard_t(2, 5000)
    found = Estimate(model=None, samples=len(samples), method="ml", warnings=(MARKUP,))
    path = tmp_path / "report.html"
    path.write_text(render_report(lambda: [samples], found, name=MARKUP), "utf-8")
    page.get(path.as_uri())
    assert page.title == text(page, "h1") == f"GS fit of {MARKUP}"
    assert MARKUP in text(page, ".warnings")
    widths = page.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 5
    assert all(widths)
    assert fits_sideways(page, 360)
    assert complaints(page) == []


def test_the_page_begins_with_the_stored_minutes_in_real_units(page, tmp_path, dashboard):
    earlier = np.concatenate([minute(-60, 0), minute(-40, 0)])
    monitor(tmp_path, earlier, time=utc_text(time.time() // 60 * 60 - 300), calibration="-23 dBm")
    np.save(tmp_path / "x.npy", minute(-50, 0))
    keys = {"input": tmp_path / "x.npy", "rate": RATE, "realtime": True, "loop": True}
    keys |= {"history": tmp_path / "site.db", "calibration": "-23 dBm", "twin": False}
    keys |= {"method": "none", "time": utc_text(time.time())}
    with running("estimator", **keys) as block:
        page.get(url := dashboard({"site": block.runner.request}))
        wait_for_text(page, "#tile-level", " dBm")
        until(lambda: len(glyphs(page, "#history .plot")[2]["y"]) > 3)
        first, second, outage, live, *_ = glyphs(page, "#history .plot")[2]["y"]
        assert [first, second, live] == pytest.approx([-83, -63, -73], abs=0.7)
        assert outage is None
        assert "change" in text(page, "#alarms")
        assert "dBFS" not in text(page, ".columns")
        assert "calibration_db" in str(metrics(url))
