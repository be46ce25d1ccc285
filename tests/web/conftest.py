import contextlib

import pytest

from gsstream.runtime.runner import BlockRunner
from gsstream.runtime.spec import build_spec
from gsstream.web import serve
from tests.web.browser import CHROMEDRIVER, CHROMIUM, chromium, set_viewport


@pytest.fixture
def resources():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def dashboard(resources):
    """Serve some blocks on a free loopback port until the test ends; gives the URL."""
    return lambda blocks, **keys: resources.enter_context(serve("127.0.0.1:0", blocks, **keys))


@pytest.fixture
def resting_block(resources):
    """The handler of a real block that takes changes, though no samples flow."""

    def make(type_name, **keys):
        return resources.enter_context(BlockRunner(build_spec(type_name, keys))).request

    return make


@pytest.fixture(scope="session")
def driver():
    if not (CHROMIUM and CHROMEDRIVER):
        pytest.skip("chromium and chromedriver are not both on PATH")
    with chromium() as started:
        yield started


@pytest.fixture
def page(driver):
    set_viewport(driver, 1400, 1000)
    yield driver
    driver.get("about:blank")
    driver.get_log("browser")
