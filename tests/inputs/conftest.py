import pytest

from online_sqn.features.columns import zones


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture(autouse=True)
def fresh_warnings():
    zones._warn_of_other_zone.cache_clear()
