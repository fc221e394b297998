import pytest

from online_sqn.features.history import state


@pytest.fixture
def settles_early(monkeypatch):
    """Labels are summed after a few hundred, and not after tens of thousands."""
    monkeypatch.setattr(state, "RECENT_LABELS", 100)
