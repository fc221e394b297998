"""Codes that look like numbers, from a file through `produce` to a model."""

import uuid

import pytest

from tests.inputs.doors import write
from tests.inputs.test_ids import LINEAR, assert_tells_apart, rows_of
from tests.support.cli import learn, run


@pytest.mark.parametrize("format", ["json", "arrow"])
def test_they_reach_the_model_as_written(broker, format, tmp_path):
    values = ["3.1", "3.10", "3.100"]
    source = write(tmp_path, "rows.csv", rows_of(values))
    topic = broker.url(f"codes-{uuid.uuid4().hex}")
    misspelled = run("produce", source, topic, "--categorical=keys", status=2)
    assert 'Did you mean "key"?' in misspelled.err
    run("produce", source, topic, "--categorical=KEY", f"--format={format}")
    learn(topic, tmp_path / "store", *LINEAR, "--categorical=key", "--until-end")
    assert_tells_apart(tmp_path / "store", tmp_path, values)
