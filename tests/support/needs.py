"""Things outside the checkout that some tests need."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def unavailable(reason):
    """Skip, except in CI, where a missing component must not pass unnoticed."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def program(name):
    return shutil.which(name) or unavailable(f"{name} is not installed")


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    return path if path.exists() else unavailable(f"../shared/data/{name} is missing")
