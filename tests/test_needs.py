"""`make test-quick` cannot come to depend on a program that it does not ask for."""

import pytest

from tests.support import needs
from tests.support.broker import Broker


@pytest.mark.parametrize("name", ["java", "chromium", "promtool", "a-program-that-is-new-here"])
def test_an_unmarked_test_is_refused_a_program(name):
    with pytest.raises(pytest.fail.Exception, match=r"pytest\.mark\.external"):
        needs.program(name)


def test_an_unmarked_test_is_refused_a_broker_and_a_clients_environment(tmp_path):
    with pytest.raises(pytest.fail.Exception, match="needs java"):
        Broker(tmp_path)
    with pytest.raises(pytest.fail.Exception, match="needs kserve"):
        needs.client_python("kserve")
