import pytest

from tests.serving import models
from tests.serving.running import learn, serving


@pytest.fixture(scope="session")
def fare_store(tmp_path_factory):
    rows = models.trips(3000)
    store = tmp_path_factory.mktemp("fares") / "store"
    return learn(models.labelled(rows, models.fares(rows)), store, "--hidden", 0)


@pytest.fixture(scope="session")
def band_store(tmp_path_factory):
    rows = models.trips(3000)
    store = tmp_path_factory.mktemp("bands") / "store"
    return learn(models.labelled(rows, models.bands(rows)), store, "--hidden", 32)


@pytest.fixture(scope="module")
def regression(fare_store):
    with serving(fare_store) as client:
        yield client


@pytest.fixture(scope="module")
def classifier(band_store):
    with serving(band_store) as client:
        yield client


@pytest.fixture
def numbered(tmp_path):
    return models.Numbered(tmp_path / "store", tmp_path)


@pytest.fixture
def beyond_loopback(monkeypatch):
    """The server takes its socket for a public one, so that no test has to open one."""
    monkeypatch.setattr("socket.socket.getsockname", lambda _: ("0.0.0.0", 8000))
