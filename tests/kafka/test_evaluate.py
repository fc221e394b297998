"""`evaluate --by` and `--against` on a topic."""

import uuid

import pytest

from tests.support import tables
from tests.support.cli import learn, run


def test_a_topic_gives_what_its_file_does(broker, tmp_path):
    table = tables.regression(300)
    source = tables.saved(table.assign(shop=["007", "7", None] * 100), tmp_path / "rows.csv")
    learn(source, tmp_path / "a", *tables.LINEAR)
    learn(tables.saved(table[["a", "y"]], tmp_path / "b.csv"), tmp_path / "b", *tables.LINEAR)
    topic = broker.url(f"evaluate-{uuid.uuid4().hex}")
    run("produce", source, topic, "--partitions", 2)

    options = ("--against", tmp_path / "b", "--by", "shop", "--json")
    found = run("evaluate", tmp_path / "a", topic, *options).json
    wanted = run("evaluate", tmp_path / "a", source, *options).json
    assert found["comparison"]["better"] == "model"
    for own, other in zip(found["segments"], wanted["segments"], strict=True):
        assert (own["value"], own["rows"]) == (other["value"], 100)
        assert own["against"]["metrics"] == pytest.approx(other["against"]["metrics"])
    absent = run("evaluate", tmp_path / "a", topic, "--by", "shops", status=2)
    assert 'Did you mean "shop"?' in absent.err
