"""Scoring a topic into a topic."""

import json
import shutil

import pytest

from tests.support.broker import QUICK_EVICTION
from tests.support.faults import inspect, kafka_flags, online_sqn, running, wait_while_running


def teach(store, file, slope):
    file.write_text("x,y\n" + "".join(f"{x},{slope * x}\n" for x in range(100)))
    flags = ["--target=y", "--task=regression", "--hidden=0", "--l2=0"]
    online_sqn("learn", file, "--store", store, *flags)


@pytest.fixture(scope="module")
def doubler(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doubler")
    teach(folder / "store", folder / "rows.csv", 2)
    return folder / "store"


def results(broker, topic):
    return [json.loads(message.value()) for message in broker.read(topic)]


def test_results_keep_the_key_and_name_the_version(broker, client, doubler):
    topic, output = broker.create(2), broker.name()
    broker.send(topic, [[{"x": 1, "id": "007"}, {"x": 2, "id": "008"}], None], key="a")
    broker.send(topic, [b"{oops"], key="b", partition=1)
    predict = ["predict", doubler, broker.url(topic), "--output", broker.url(output), "--id=id"]
    predict += ["--until-end", *kafka_flags(client)]
    online_sqn(*predict)
    broker.send(topic, [{"x": 3, "id": "009"}], key="c")
    online_sqn(*predict)
    messages = sorted(broker.read(output), key=lambda message: message.key())
    assert [message.key() for message in messages] == [b"a", b"a", b"b", b"c"]
    assert all(message.headers() == [("online-sqn-version", b"1")] for message in messages)
    values = [json.loads(message.value()) for message in messages]
    assert "error" in values.pop(2)
    assert values == [
        {"id": f"00{6 + x}", "prediction": pytest.approx(2 * x), "version": 1} for x in (1, 2, 3)
    ]


def test_a_new_snapshot_is_taken_up_while_scoring(broker, doubler, tmp_path):
    store = shutil.copytree(doubler, tmp_path / "store")
    topic, output = broker.create(), broker.create()

    def is_scored_by(version):
        broker.send(topic, [{"x": 10}])
        return any(result["version"] == version for result in results(broker, output))

    with running("predict", store, broker.url(topic), "--output", broker.url(output)) as scorer:
        wait_while_running(scorer, lambda: is_scored_by(1))
        teach(store, tmp_path / "steeper.csv", 4)
        newest = inspect(store)["version"]
        wait_while_running(scorer, lambda: is_scored_by(newest))
        scorer.terminate()
        assert scorer.wait(60) == 0
    answers = {(r["version"], round(r["prediction"], 6)) for r in results(broker, output)}
    assert answers == {(1, 20), (newest, 30)}


def test_a_kill_may_repeat_results_but_loses_none(broker, client, doubler):
    topic, output, count = broker.create(2), broker.create(), 20_000
    for number in (0, 1):
        broker.send(topic, [{"x": x} for x in range(number, count, 2)], partition=number)
    predict = ["predict", doubler, broker.url(topic), "--output", broker.url(output)]
    predict += [f"--group={topic}", *kafka_flags(client, QUICK_EVICTION)]
    with running(*predict, "--batch-size=1") as scorer:
        wait_while_running(scorer, lambda: broker.committed(topic))
    online_sqn(*predict, "--until-end")
    scored = {round(result["prediction"] / 2) for result in results(broker, output)}
    assert scored == set(range(count))


def test_nothing_is_committed_for_results_that_were_not_written(broker, client, doubler):
    topic, too_small = broker.create(), broker.create(config={"max.message.bytes": "100"})
    broker.send(topic, [{"x": 1}])
    predict = ["predict", doubler, broker.url(topic), "--output", broker.url(too_small)]
    online_sqn(*predict, f"--group={topic}", "--until-end", *kafka_flags(client), status=1)
    assert not broker.committed(topic)
