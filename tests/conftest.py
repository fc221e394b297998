import gc
import os
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings

from tests.simulation.scheduler import replaced
from tests.support import changes, needs

EXTERNAL_FIXTURES = {"broker", "browser", "cluster"}

# Tests run side by side and start processes; more BLAS threads would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No JVM here lives long enough to repay the optimising compiler.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
# As the command sets it. With the default, a fifth of the imports' time goes to collecting garbage.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("quick", settings.get_profile("seeded"), max_examples=25)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if EXTERNAL_FIXTURES.intersection(item.fixturenames):
        item.add_marker(pytest.mark.external)
    if "browser" in item.fixturenames:
        # Otherwise each worker would start a Chromium of its own.
        item.add_marker(pytest.mark.xdist_group("browser"))


def pytest_collection_modifyitems(items):
    """Slow tests go first, so that no worker is left with one when the others have finished."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    needs.current_test = item
    try:
        return (yield)
    finally:
        needs.current_test = None


@pytest.fixture
def small_sample():
    """Renewal begins after few rows, and all its spans are shorter in proportion."""
    # Modules that import the limit by name must be loaded before it is replaced.
    import_module("online_sqn.pipeline.learn")
    with replaced(MOST_TRAINING_ROWS=changes.CAPACITY, MOST_STEPS=200):
        yield
