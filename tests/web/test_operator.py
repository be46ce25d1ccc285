"""What an operator sees first, and can do without harm, in headless Chromium."""

import threading
import time

import numpy as np
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from gsstream.utc import utc_text
from gsstream.web import routes
from tests.processes import until
from tests.runtime.running import running
from tests.web.browser import complaints, find, glyphs, set_viewport, text, wait_for_text
from tests.web.stand_ins import MODEL, STDERR, ScriptedBlock, estimate, metrics

MEASURED = {
    "rate": 48_000.0,
    "background_dbfs": -41.2,
    "total_dbfs": -30.0,
    "vd_db": 5.0,
    "bursts": {"threshold_dbfs": -25.0, "rate": 99.6, "duration": 0.001, "share": 0.1},
    "occupancy": 0.25,
    "busy_bands": [{"low": 1000.0, "high": 2500.0, "share": 0.2}],
}
SCORE = {
    "receiver_error_db": {"mean": 1.25, "worst": 3.0},
    "chance_error_db": {"mean": 0.5, "worst": 1.5},
}


def monitor(age=0, alerts=(), **report):
    latest = estimate(time.time() - age, **{"measured": MEASURED, **report})
    return ScriptedBlock(estimate=latest, alarms=0, alerts=dict(alerts), throughput=1.0, clipped=0)


def badge(page):
    return text(page, "#connection"), find(page, "#connection").get_attribute("class").split()[-1]


def test_the_badge_follows_the_worst_block_and_old_figures_show_their_age(page, dashboard):
    site, sink = monitor(age=200), ScriptedBlock(throughput=1.0)
    page.get(dashboard({"site": site, "sink": sink}))
    until(lambda: badge(page) == ("site: old figures", "alert"))
    assert "These figures are 3 min old" in text(page, "#overview")
    site.status = monitor().status
    until(lambda: badge(page) == ("live", "live"))
    assert "old" not in text(page, "#overview")
    sink.status |= {"throughput": 0.0, "waiting": "input"}
    until(lambda: badge(page) == ("sink: no input", "stopped"))
    sink.status["throughput"], sink.fault = 1.0, TimeoutError()
    until(lambda: badge(page) == ("sink: not answering", "stopped"))
    assert "last heard" in text(page, "#blocks")


def test_a_server_that_hangs_is_not_live(page, dashboard, monkeypatch):
    page.get(dashboard({"site": monitor()}))
    until(lambda: badge(page) == ("live", "live"))
    hanging, released = threading.Event(), threading.Event()
    monkeypatch.setattr(routes.Blocks, "get", lambda _: hanging.set() or (released.wait() and None))
    try:
        hanging.wait(30)
        page.execute_script("const now = Date.now; Date.now = () => now() + 200e3")
        page.execute_async_script("setTimeout(arguments[0], 600)")  # long before the fetch fails
        assert badge(page) == ("no connection for 3 min", "stopped")
    finally:
        released.set()


def test_faults_of_later_channels_show_and_a_reload_keeps_the_channel(page, dashboard, tmp_path):
    noise = np.random.default_rng(1).normal(size=(40_000, 4)) * [0.01, 0.1, 0, 0]
    noise[:, 1] = noise[:, 1].clip(-0.15, 0.15)
    np.save(tmp_path / "x.npy", noise)
    keys = {"input": tmp_path / "x.npy", "channel": "all", "rate": 20e3, "method": "none"}
    with running("estimator", realtime=True, loop=True, interval=0.3, **keys) as block:
        page.get(url := dashboard({"site": block.runner.request}))
        until(lambda: badge(page) == ("2 alerts", "alert"))
        assert "channel 1: the input is clipped" in text(page, "#warnings")
        assert "(also on channel 3)" in text(page, "#warnings")
        assert "at its input" in text(page, "#blocks")
        assert metrics(url)["gsstream_alert", "site", "no_signal"] == 1
        Select(find(page, "#channel-choice")).select_by_value("1")
        page.refresh()
        wait_for_text(page, "#tile-level", "Background\n-2")
        assert find(page, "#channel-choice").get_property("value") == "1"
        for plot, channel in {"spectrum": 1, "apd": 1, "waterfall": 0, "history": 0}.items():
            wait_for_text(page, f".card:has(#{plot}) .channel", f"channel {channel}")
        assert not find(page, "#gs").is_displayed()


def test_a_phones_first_screen_has_the_figures_and_a_twins_controls(page, dashboard, resting_block):
    site = monitor(alarms=[7], alarms_utc=[utc_text(time.time() - 400)], twin_score=SCORE)
    source = resting_block("source", model="sferics-twin")
    set_viewport(page, 360, 740)
    page.get(url := dashboard({"site": site, "twin": source}))
    for wanted in ("-41.2 dBFS", "99.6 a second", "25.0 %", "20.0 % at 1 kHz to 2.5 kHz"):
        wait_for_text(page, "#overview", wanted)
    assert "6 min ago" in text(page, "#tile-alarm")
    assert "1.3 dB" in text(page, "#tile-twin")
    fields = [
        one for one in page.find_elements("css selector", "[type=text]") if one.is_displayed()
    ]
    assert [field.get_attribute("name") for field in fields] == ["level_dbfs", "burst_gain_db"]
    assert "parts." not in text(page, "#controls")
    for part in (*page.find_elements("css selector", ".tile b"), *fields):
        assert part.rect["x"] + part.rect["width"] <= 360
        assert part.rect["y"] + part.rect["height"] <= 740
    assert until(lambda: glyphs(page, "#spectrum")[-1]["x1"]) == [2500]
    assert complaints(page) == []
    assert {
        ("gsstream_occupancy_ratio", "site", "0"): 0.25,
        ("gsstream_busy_band_ratio", "0", "site", "0"): 0.2,
        ("gsstream_busy_band_edge_hertz", "0", "site", "0", "high"): 2500,
        ("gsstream_twin_error_db", "site", "p95"): 3,
        ("gsstream_twin_chance_error_db", "site", "mean"): 0.5,
    }.items() <= metrics(url).items()


def test_the_keyboard_changes_nothing_by_accident(page, dashboard):
    source = ScriptedBlock({"kind": "gs", **MODEL}, type="source")
    page.get(dashboard({"source": source, "site": monitor()}))
    find(page, "[name=model]").send_keys(Keys.DOWN)
    rho = find(page, "[name=rho]")
    rho.send_keys(".7", Keys.ESCAPE)
    assert rho.get_property("value") == "0"
    rho.send_keys(Keys.TAB)
    find(page, "[name=burst_gain_db]").send_keys("6", Keys.ENTER)
    assert until(lambda: source.changes) == [{"burst_gain_db": 6}]

    find(page, "#apd > *")  # It lies between these two menus, once it is drawn.
    find(page, "#waveform-choice").send_keys(Keys.TAB)
    assert page.switch_to.active_element.get_attribute("id") == "span"


def test_words_replace_nonsense_and_other_noise_folds_the_gs_estimate(page, dashboard):
    vague = {
        "model": MODEL | {"alpha": 999.0, "rho": 0.6},
        "stderr": STDERR | {"alpha": 8450.0, "rho": 1.6},
    }
    site = monitor(**vague)
    page.get(dashboard({"site": site}))
    wait_for_text(page, "#estimate", "(alpha)\tno heavy tail")
    assert "(rho)\tnot determined" in text(page, "#estimate")
    assert "999" not in text(page, "body")
    busy = {"rate": 48_000.0, "occupancy": 0.99}
    notes = {"not_gs": "It only describes.", "station": "One is always on."}
    site.status = monitor(alerts={"too_busy": "x"}, measured=busy, facts=notes, **vague).status
    wait_for_text(page, "#gs", "not GS")
    assert text(page, "#facts") == "One is always on."
    assert not any(find(page, part).is_displayed() for part in ("#estimate", "#gs-notes"))
    wait_for_text(page, "#tile-level", "too busy")
