"""Things outside the checkout that some tests need."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
_EVERYDAY_PROGRAMS = {"bash", "curl", "git", "openssl"}

current_test = None
"""The pytest item that is being run. None where a script uses these helpers."""


def unavailable(reason):
    """Skip, except in CI, where a missing component must not pass unnoticed."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def _require_marker(name):
    """Fail on every machine, so that `make test-quick` cannot come to depend on `name`."""
    if current_test is not None and not current_test.get_closest_marker("external"):
        pytest.fail(f"This test needs {name}. Mark it with @pytest.mark.external.")


def program(name):
    if name not in _EVERYDAY_PROGRAMS:
        _require_marker(name)
    return shutil.which(name) or unavailable(f"{name} is not installed")


def client_python(client):
    """The interpreter of the environment that `make test` builds for this client."""
    _require_marker(client)
    python = ROOT / ".venv" / "clients" / client / "bin" / "python"
    if not python.exists():
        unavailable(f"{client} is not installed; make test installs it")
    return python


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    return path if path.exists() else unavailable(f"../shared/data/{name} is missing")
