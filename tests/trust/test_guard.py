"""`serve --guard`: a version that is clearly worse is not served."""

import numpy as np
import pandas as pd
import pytest

from online_sqn import SQNClassifier, limits
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.serving.catalog import Catalog
from online_sqn.serving.guard.rows import GuardOptions
from online_sqn.sources.opening import SourceOptions
from online_sqn.store.store import Store
from tests.serving.running import client_of, eventually, samples, server_process
from tests.support.cli import learn, run


def labelled(rows, seed, flipped=False):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 3)), columns=["a", "b", "c"])
    is_positive = 2 * frame.a - frame.b + random.normal(size=rows) > 0
    return frame.assign(y=np.where(is_positive != flipped, "yes", "no"))


class Stream:
    """Files that are learned into one store, one version for each."""

    def __init__(self, folder, *options):
        self.folder = folder
        self.store = folder / "store"
        self.guard = folder / "guard.csv"
        self.options = ["--target", "y", "--hidden", 0, *options]
        self.files = 0
        labelled(1000, seed=999).to_csv(self.guard, index=False)

    def learn(self, rows, *options, flipped=False):
        self.files += 1
        file = self.folder / f"{self.files}.csv"
        labelled(rows, self.files, flipped).to_csv(file, index=False)
        return learn(file, self.store, *self.options, *options).json["version"]

    def catalog(self):
        guard = GuardOptions(SourceOptions(str(self.guard)))
        return Catalog(str(self.store), ServerMetrics(1).recorder(0), guard)


@pytest.fixture
def stream(tmp_path):
    return Stream(tmp_path)


def served(catalog):
    catalog.refresh()
    assert catalog.trouble is None
    return catalog.current.version


def test_good_versions_all_pass(stream):
    catalog = stream.catalog()
    for rows in (200, 50, 50, 300, 1000, 1000):
        assert stream.learn(rows) == served(catalog)
    assert catalog.refusal is None


def test_small_losses_do_not_add_up_and_a_recovered_model_is_served(stream):
    catalog = stream.catalog()
    stream.learn(2000)
    served(catalog)
    versions = [(stream.learn(40, flipped=True), served(catalog)) for _ in range(10)]
    assert versions[-1][1] < versions[4][0]
    assert f"Version {versions[-1][0]} is not served: its log loss" in catalog.refusal
    run("snapshots", "rewind", stream.store, 1)
    assert stream.learn(500) == served(catalog)
    assert catalog.refusal is None


def test_a_first_start_finds_the_last_good_version(stream):
    stream.learn(1000)
    good = stream.learn(1000)
    stream.learn(3000, flipped=True)
    stream.learn(3000, flipped=True)
    assert served(stream.catalog()) == good


@pytest.mark.parametrize("options", [[], ["--refit"]])
def test_the_last_good_version_outlasts_retention_and_a_restart(tmp_path, options):
    stream = Stream(tmp_path, "--keep", 1)
    good = stream.learn(1000)
    assert served(stream.catalog()) == good
    stream.learn(3000, *options, flipped=True)
    newest = stream.learn(3000, flipped=True)
    assert list(Store(stream.store).versions()) == [good, newest]
    assert served(stream.catalog()) == good


def test_a_pin_overrides_the_guard_until_it_is_lifted(stream):
    catalog = stream.catalog()
    good = stream.learn(1000)
    bad = stream.learn(3000, flipped=True)
    run("snapshots", "pin", stream.store, bad)
    assert served(catalog) == bad
    run("snapshots", "unpin", stream.store)
    assert served(catalog) == good


def test_a_saved_file_that_gets_worse_is_not_taken_up(stream):
    def save(flipped):
        rows = labelled(1000, 1, flipped)
        model = SQNClassifier()
        model.learn_many(rows.drop(columns="y"), rows.y)
        model.save(stream.folder / "model")

    guard = GuardOptions(SourceOptions(str(stream.guard)), "y")
    catalog = Catalog(str(stream.folder / "model"), ServerMetrics(1).recorder(0), guard)
    save(flipped=False)
    catalog.refresh()
    good = catalog.current
    save(flipped=True)
    catalog.refresh()
    assert catalog.current is good
    assert "is not served" in catalog.refusal


def test_a_model_with_history_is_judged_on_rows_that_its_stream_has_passed(tmp_path):
    def hours(first, seed, sign=1):
        random = np.random.default_rng(seed)
        shop = random.integers(100, size=3000)
        when = pd.Timestamp("2024-01-01") + pd.to_timedelta(60 * first + np.arange(3000), "min")
        y = sign * (shop / 10 - 5) + random.normal(size=3000)
        file = tmp_path / f"{seed}.csv"
        pd.DataFrame({"when": when, "shop": shop, "y": y}).to_csv(file, index=False)
        return file

    options = ["--target", "y", "--hidden", 0, "--history-by", "shop"]
    guard = GuardOptions(SourceOptions(str(hours(0, 9))))
    catalog = Catalog(str(tmp_path / "store"), ServerMetrics(1).recorder(0), guard)
    for step in range(3):
        good = learn(hours(50 * step, step), tmp_path / "store", *options).json["version"]
        assert served(catalog) == good
    learn(hours(150, 3, sign=-1), tmp_path / "store", *options)
    assert served(catalog) == good
    assert "is not served" in catalog.refusal


def regression(folder, name, rows, scale=1.0):
    table = labelled(rows, len(name))
    table["customer"] = np.where(table.c > 0, "kept", "gone")
    table["y"] = scale * (table.a + 3 * (table.b > 0) * (table.c < 0))
    table.to_csv(folder / f"{name}.csv", index=False)
    return folder / f"{name}.csv"


def test_one_wild_label_among_the_guards_rows_does_not_blind_it(stream):
    rows = pd.read_csv(regression(stream.folder, "guard", 1000))
    rows.loc[3, "y"] = 9999
    rows.to_csv(stream.guard, index=False)
    learn(regression(stream.folder, "a", 1000), stream.store, *stream.options)
    learn(regression(stream.folder, "bad", 3000, scale=3), stream.store)
    assert served(stream.catalog()) == 1


def test_a_refit_that_forgets_a_customer_is_served_though_it_is_worse(stream):
    regression(stream.folder, "guard", 1000)
    rows = regression(stream.folder, "a", 1000)
    catalog = stream.catalog()
    learn(rows, stream.store, *stream.options)
    assert served(catalog) == 1
    learn(rows, stream.store, "--refit", "--exclude", "customer=gone")
    assert served(catalog) == served(stream.catalog()) == 2


def test_a_server_that_has_missed_the_best_version_has_the_same_bar(stream):
    catalog = stream.catalog()
    stream.learn(12)
    served(catalog)
    best = stream.learn(3000)
    stream.learn(300, flipped=True)
    assert served(catalog) == best


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.drop(columns="y"), '"y"'),
        (lambda rows: rows[:10], "needs at least 30"),
        (lambda rows: rows.assign(y="maybe"), "none of the model's classes"),
        (lambda rows: rows.assign(a="far"), "can score only 0"),
        (lambda rows: pd.concat([rows] * 3), "more than 2,000 rows"),
    ],
)
def test_a_guard_that_could_judge_nothing_stops_the_start(stream, spoil, message, monkeypatch):
    monkeypatch.setattr(limits, "GUARD_ROWS", 2000)
    stream.learn(200)
    spoil(labelled(1000, 0)).to_csv(stream.guard, index=False)
    with pytest.raises(Exception, match=message):
        run("serve", stream.store, "--guard", stream.guard, "--port", 0)


@pytest.mark.slow
def test_flipped_labels_that_a_server_learns_never_reach_a_reply(stream):
    options = ["--learn", *stream.options, "--snapshot-every", 0.1, "--workers", 2]
    asked = labelled(300, seed=998)
    accuracies = []

    def teach(rows):
        wanted = Store(stream.store).newest()
        wanted = len(rows) + (wanted.rows if wanted else 0)
        client.post("/learn", json=rows.to_dict("records")).raise_for_status()
        eventually(lambda: ask() or getattr(Store(stream.store).newest(), "rows", 0) == wanted)

    def ask():
        with client_of(server.url) as another:
            reply = another.post("/predict", json=asked.drop(columns="y").to_dict("records"))
        if reply.is_success:
            accuracies.append(np.mean(asked.y == reply.json()["predictions"]))

    with (
        server_process(stream.store, "--guard", stream.guard, *options) as server,
        client_of(server.url) as client,
    ):
        teach(labelled(2000, 0))
        eventually(lambda: ask() or accuracies)
        for seed in range(1, 9):
            teach(labelled(600, seed, flipped=True))
        eventually(lambda: ask() or samples(client)["guard_refusing",] == 1)
        eventually(lambda: "is not served: its log loss" in client.get("/").text)
    assert min(accuracies) > 0.82
    unguarded = run("evaluate", stream.store, stream.guard, "--json").json
    assert unguarded["metrics"]["log_loss"] > 0.6
