"""The tutorial's commands run in order, and give what the page says."""

import csv
import json
import re
from contextlib import closing
from pathlib import Path

import pytest

from online_sqn import load
from tests.serving.running import client_of, eventually, samples
from tests.support import needs
from tests.support.manual import Command, Terminal, commands

PAGE = needs.ROOT / "docs" / "tutorial.md"


class Reader:
    """Takes the page's commands one at a time, so that none can be passed over."""

    def __init__(self, terminal):
        self.terminal = terminal
        self.unread = commands(PAGE)
        self.last = None

    def run_next(self, expected):
        self.last = self.unread.pop(0)
        assert expected in self.last.line
        return self.terminal.run(self.last)


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def accuracy_in(text):
    return float(re.search(r"accuracy ([\d.]+)%", text)[1]) / 100


def get_the_data(reader):
    reader.run_next("online-sqn demo")
    rows = rows_of("demo/segments.csv")
    assert len(rows) == 2310
    assert len(rows[0].keys() - {"category"}) == 18

    reader.run_next("> train.csv")
    reader.run_next("> test.csv")
    assert rows_of("train.csv") == rows[:-310]
    assert rows_of("test.csv") == rows[-310:]


def learn(reader):
    printed = reader.run_next("online-sqn learn")
    assert "Learned 2,000 new rows" in printed
    assert accuracy_in(printed.splitlines()[-1]) > 0.95
    assert "Learned 0 new rows" in reader.terminal.run(reader.last)


def check(reader):
    rows = rows_of("test.csv")
    classes = sorted({row["category"] for row in rows})

    printed = reader.run_next("online-sqn evaluate")
    assert "On 310 rows" in printed
    assert accuracy_in(printed) > 0.95
    assert load("segments").n_rows == 2000

    reader.run_next("online-sqn predict")
    predicted = rows_of("predictions.csv")
    assert list(predicted[0]) == ["prediction", *(f"probability.{name}" for name in classes)]
    pairs = zip(predicted, rows, strict=True)
    right = sum(answer["prediction"] == row["category"] for answer, row in pairs)
    assert right / 310 == pytest.approx(accuracy_in(printed), abs=1e-4)

    printed = reader.run_next("online-sqn inspect")
    assert [name for name in [*rows[0], *classes, "hidden_layer"] if name not in printed] == []


def serve(reader):
    reader.run_next("online-sqn serve")
    reply = json.loads(reader.run_next("curl"))
    expected = rows_of("predictions.csv")[0]
    assert reply["predictions"] == [expected.pop("prediction")]
    shares = {name.removeprefix("probability."): float(cell) for name, cell in expected.items()}
    assert reply["probabilities"] == [pytest.approx(shares)]
    return reply["version"]


def learn_more(reader, first_version):
    request = reader.last

    def version_served():
        return json.loads(reader.terminal.run(request))["version"]

    printed = reader.run_next("online-sqn learn")
    assert "Learned 310 new rows" in printed
    assert 30 <= int(re.search(r"model on (\d+) rows", printed)[1]) <= 50

    _, *table = reader.run_next("online-sqn snapshots list").splitlines()
    rows_by_version = {int(cells[0]): cells[2] for cells in map(str.split, table)}
    newest = max(rows_by_version)
    assert rows_by_version[first_version] == "2,000"
    assert rows_by_version[newest] == "2,310"
    eventually(lambda: version_served() == newest)

    pin = re.search(r"`(online-sqn snapshots pin .*?)`", PAGE.read_text())[1]
    reader.terminal.run(Command(pin))
    eventually(lambda: version_served() == 1)


def watch(reader):
    address = re.search(r"Open <(.*?)>", PAGE.read_text())[1]
    with client_of(reader.terminal.addressed(address)) as client:
        page = client.get("/").text
        panels = ["Accuracy", "Versions", "Learners", "Requests"]
        assert [title for title in panels if f"<h2>{title}</h2>" not in page] == []
        assert samples(client)["http_requests_total", "200", "predict"] >= 3


@pytest.mark.slow
def test_the_tutorial_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(Terminal()) as terminal:
        reader = Reader(terminal)
        get_the_data(reader)
        learn(reader)
        check(reader)
        version = serve(reader)
        learn_more(reader, version)
        watch(reader)
    assert reader.unread == []
