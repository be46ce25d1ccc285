"""Headless Chromium from the system, which downloads nothing and calls nobody."""

import contextlib
import os
import shutil
import tempfile
from unittest import mock

from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from tests.processes import until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
CHROMEDRIVER = shutil.which("chromedriver")

_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        for flag in [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * as_root]:
            options.add_argument(flag)
        with mock.patch.dict(os.environ, SE_OFFLINE="true", SE_AVOID_STATS="true"):
            driver = webdriver.Chrome(options, webdriver.ChromeService(CHROMEDRIVER))
        with driver:
            yield driver


def type_into(field, text):
    field.send_keys(Keys.CONTROL, "a", Keys.NULL, text, Keys.ENTER)


def set_viewport(driver, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def whole_page_png(driver, width):
    set_viewport(driver, width, 400)
    set_viewport(
        driver, width, driver.execute_script("return document.documentElement.scrollHeight")
    )
    driver.execute_async_script("setTimeout(() => requestAnimationFrame(arguments[0]), 1000)")
    return driver.get_screenshot_as_png()


_GLYPHS = """
const plot = [...Bokeh.index].find((view) => view.el.parentElement === arguments[0]).model;
return plot.renderers.map((renderer) => renderer.data_source.data);
"""


def find(page, selector):
    return until(lambda: page.find_elements("css selector", selector))[0]


def text(page, selector):
    return (
        page.execute_script("return document.querySelector(arguments[0])?.innerText", selector)
        or ""
    )


def wait_for_text(page, selector, wanted):
    until(lambda: wanted in text(page, selector))


def glyphs(page, selector):
    return page.execute_script(_GLYPHS, find(page, selector))


def complaints(page):
    return [entry["message"] for entry in page.get_log("browser") if entry["level"] != "INFO"]


def fits_sideways(page, width):
    """The plots take the new width a moment after the window does."""
    set_viewport(page, width, 800)
    return until(
        lambda: page.execute_script("return document.documentElement.scrollWidth") <= width
    )


def load_preset(page, name):
    Select(find(page, "[name=model]")).select_by_value(name)
    find(page, ".preset button").click()
