import pytest

from tests.monitoring.browser import chromium, resize


@pytest.fixture(scope="session")
def _chromium():
    with chromium() as driver:
        yield driver


@pytest.fixture
def browser(_chromium):
    resize(_chromium, 1280)
    yield _chromium
    _chromium.get("about:blank")
    _chromium.get_log("browser")
