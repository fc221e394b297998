import pytest

from online_sqn.cli.process import cpu_limit
from tests.support import tables
from tests.support.cli import inspect, learn, run

SOURCE = "generator:linear?rows=50"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables.saved(tables.regression(30), tmp_path / "rows.csv")


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, monkeypatch):
    (tmp_path / "job.toml").write_text(
        'store = "here"\nport = 1\nhidden = 1\nseed = 1\nl2 = 1\n'
        '[learn]\nhalf-life = 70\ndrop = ["x1", "x2"]\nkafka-option.sasl.mechanism = "PLAIN"\n'
    )
    monkeypatch.setenv("ONLINE_SQN_HIDDEN", "2")
    monkeypatch.setenv("ONLINE_SQN_SEED", "2")
    run("learn", SOURCE, "--config", "job.toml", "--seed", 3)
    facts = inspect("here")
    assert [facts["settings"][k] for k in ("l2", "hidden", "seed", "half_life")] == [1, 2, 3, 70]
    assert facts["columns"]["x2"] == "ignored"


def test_a_column_from_a_variable_may_have_spaces(tmp_path, monkeypatch):
    tables.saved(tables.regression(30).rename(columns={"a": "unit price"}), tmp_path / "rows.csv")
    monkeypatch.setenv("ONLINE_SQN_DROP", "unit price\nb")
    learn("rows.csv", "store", "--target", "y")
    assert [k for k, v in inspect("store")["columns"].items() if v == "ignored"] == [
        "unit price",
        "b",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hiden = 1", 'Did you mean "hidden"'),
        ("hidden = ", "not valid TOML"),
        ("hidden = 1.5", "1.5"),
    ],
)
def test_a_bad_config_file_is_a_usage_error(text, message, tmp_path):
    (tmp_path / "job.toml").write_text(text)
    assert message in learn(SOURCE, "store", "--config", "job.toml", status=2).err


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["absent.csv", "--target", "y"], 1, "absent.csv"),
        (["rows.csv"], 2, "--target is needed"),
        (["rows.csv", "--target", "cty"], 2, 'Did you mean "city"'),
        (["rows.csv", "--target", "y", "--drop", "z"], 2, '--drop: there is no column "z"'),
        (["rows.csv", "--target", "city", "--task", "regression"], 1, "needs a number"),
        (["rows.csv", "--target", "y", "--half-life", "6h"], 2, "record timestamps"),
        ([SOURCE, "--half-life", "soon"], 2, "neither rows"),
        ([SOURCE, "--l2", "-1"], 2, "l2 must be"),
        ([SOURCE, "--snapshot-every", "nan"], 2, "not a number"),
        ([SOURCE, "--hidden", "1000000"], 2, "16,384"),
        ([SOURCE, "--method", "newton", "--adapt"], 2, "recurrence"),
        ([SOURCE, "--kafka-option", "hunter2"], 2, "KEY=VALUE"),
        (["generator:fog"], 2, "Choose from linear"),
        (["generator:linear?rows=-1"], 2, "rows must be"),
        (["https://example.com/rows.csv"], 2, "A source is a file"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_store(arguments, status, message, tmp_path):
    done = learn(arguments[0], "store", *arguments[1:], status=status)
    assert message in done.err.splitlines()[-1]
    assert not done.out
    assert not (tmp_path / "store").exists()


def test_a_missing_store_is_named():
    for command in (
        ["inspect", "nowhere"],
        ["predict", "nowhere", "rows.csv"],
        ["snapshots", "list", "nowhere"],
    ):
        assert "nowhere" in run(*command, status=1).err


def test_users_text_cannot_steer_the_terminal(tmp_path):
    tables.saved(tables.regression(30).rename(columns={"a": "a\x1b[2Jb"}), tmp_path / "rows.csv")
    learn("rows.csv", "store", *tables.LINEAR)
    assert "\x1b" not in run("inspect", "store").out


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 2),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000"}, None),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_cpu_limit_is_read(files, cores, tmp_path):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    assert cpu_limit(tmp_path) == cores


@pytest.mark.slow
def test_the_demo_runs_twice_and_its_suggestions_work():
    for _ in range(2):
        out = run("demo").out
        assert "Learned 2,310 new rows" in out
    for line in out.splitlines():
        if line.startswith("  ") and "serve" not in line:
            run(*line.split()[1:])


def test_the_demo_leaves_other_peoples_files_alone(tmp_path):
    learn(SOURCE, "demo/store")
    assert "not the demo's" in run("demo", status=1).err
    assert inspect("demo/store")["rows"] == 50
