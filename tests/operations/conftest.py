import time

import pytest

from tests.support.broker import Broker


def pytest_itemcollected(item):
    if "broker" in item.fixturenames:
        item.add_marker(pytest.mark.xdist_group("operations"))


@pytest.fixture(scope="package")
def broker(tmp_path_factory):
    node = Broker(tmp_path_factory.mktemp("kafka"))
    try:
        node.start()
        yield node
    finally:
        node.kill()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


class Clock:
    """The wall clock of this process, which a test can put forward."""

    def __init__(self):
        self._real = time.time
        self._ahead = 0.0

    def __call__(self):
        return self._real() + self._ahead

    def pass_by(self, seconds):
        self._ahead += seconds


@pytest.fixture
def clock(monkeypatch):
    shifted = Clock()
    monkeypatch.setattr(time, "time", shifted)
    return shifted
