"""Hold-out loss on public tables beside LightGBM, and on ids and text beside Vowpal Wabbit."""

import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import vowpalwabbit
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks.harness import DATA, Result, figure, table
from online_sqn import ELMClassifier, ELMRegressor

# Each table's target, whether that is a class, and the columns that are left out.
TABLES = {
    "adult": ("income", True, []),
    "mammography": ("target", True, []),
    "letter": ("class", True, []),
    "covtype_15k": ("Cover_Type", True, []),
    "pol": ("foo", False, []),
    "housing": ("median_house_value", False, ["ocean_proximity"]),
    "bike_hour": ("cnt", False, ["casual", "registered", "instant", "dteday"]),
    "elevators": ("Goal", False, []),
    "kin8nm": ("y", False, []),
}
SPLITS = 2


def read(name):
    return pd.read_csv(DATA / ("housing.csv" if name == "housing" else f"tables/{name}.csv.gz"))


def losses(name, seed):
    """Each contender's log loss or RMSE, and its seconds."""
    target, classifies, dropped = TABLES[name]
    rows = read(name).drop(columns=dropped).sample(frac=1, random_state=seed)
    X, y, cut = rows.drop(columns=target), rows[target].to_numpy(), int(0.8 * len(rows))
    typed = X.apply(
        lambda column: column if column.dtype.kind in "if" else column.astype("category")
    )
    ours = ELMClassifier if classifies else ELMRegressor
    found = {}
    for label in ("learned", "sampled", "LightGBM"):
        start = time.perf_counter()
        if label == "LightGBM":
            kind = lightgbm.LGBMClassifier if classifies else lightgbm.LGBMRegressor
            model = kind(verbose=-1).fit(typed[:cut], y[:cut])
            predicted = (model.predict_proba if classifies else model.predict)(typed[cut:])
        else:
            model = ours() if label == "learned" else ours(layer=label)
            model.learn_many(X[:cut], y[:cut])
            predicted = (model.predict_proba_many if classifies else model.predict_many)(X[cut:])
        found[label] = loss(y, np.asarray(predicted), classifies), time.perf_counter() - start
    naive = pd.get_dummies(y[:cut]).mean().to_numpy() if classifies else y[:cut].mean()
    constant = np.broadcast_to(naive, (len(y) - cut, *np.shape(naive)))
    return found | {"naive": (loss(y, constant, classifies), 0.0)}


def loss(y, predicted, classifies):
    truth = y[-len(predicted) :]
    if classifies:
        return log_loss(truth, predicted, labels=np.unique(y))
    return np.sqrt(np.mean((predicted - truth) ** 2))


def against_lightgbm():
    lines, ratios = [], []
    for name in TABLES:
        runs = [losses(name, seed) for seed in range(SPLITS)]
        mean = {label: np.mean([run[label] for run in runs], axis=0) for label in runs[0]}
        ratios.append([mean[k][0] / mean["LightGBM"][0] for k in ("learned", "sampled", "naive")])
        seconds = [f"{mean[label][1]:.1f}" for label in ("learned", "LightGBM")]
        lines.append(
            (name, figure(mean["LightGBM"][0]), *(f"{r:.2f}" for r in ratios[-1]), *seconds)
        )
    means = np.exp(np.log(ratios).mean(axis=0))
    lines.append(("**Geometric mean**", "", *(f"**{mean:.2f}**" for mean in means), "", ""))
    header = (
        "Table",
        "LightGBM's loss",
        "Default",
        '`layer="sampled"`',
        "Naive",
        "Our seconds",
        "LightGBM's seconds",
    )
    return table(header, lines)


def by_command(train, test, target, folder):
    """The probability of the second class, with no option beyond the target and the store."""
    paths = [folder / f"{target}-{part}.csv" for part in ("train", "test")]
    for rows, path in zip((train, test), paths, strict=True):
        rows.to_csv(path, index=False)
    command, store = [sys.executable, "-m", "online_sqn"], folder / target
    learn = [*command, "learn", paths[0], "--store", store, "--target", target, "--json"]
    learned = json.loads(subprocess.run(learn, capture_output=True, check=True).stdout)
    assert learned["rows"] == len(train)
    predict = [*command, "predict", store, paths[1], "--probabilities"]
    out = subprocess.run(predict, capture_output=True, check=True).stdout
    return pd.read_csv(io.BytesIO(out)).iloc[:, -1].to_numpy()


def by_vowpal_wabbit(lines, positive, cut, options):
    model = vowpalwabbit.Workspace(f"--quiet {options}")
    for line, label in zip(lines[:cut], positive, strict=False):
        model.learn(f"{1 if label else -1} | {line}")
    return np.array([model.predict(f"| {line}") for line in lines[cut:]])


def against_vowpal_wabbit(folder):
    spam = read("sms_spam")
    words = spam.drop(columns="label").iloc[:, 0].str.lower().str.findall(r"\w+").str.join(" ")
    flights = read("nycflights13").sample(frac=1, random_state=0).astype(str).fillna("none")
    ids = pd.DataFrame(
        {
            "plane": "p" + flights.tailnum,
            "flight": flights.carrier + "_" + flights.flight,
            "day": flights.origin + "_" + flights.month + "_" + flights.day,
            "dest": "to_" + flights.dest,
        }
    )
    problems = {
        "`sms_spam`, accuracy on the last fifth": (spam, "label", words, spam.label == "spam"),
        "`nycflights13`, four id columns, ROC AUC on a random fifth": (
            ids.assign(delayed=flights.delayed),
            "delayed",
            ids.plane.str.cat(ids.drop(columns="plane"), sep=" "),
            flights.delayed == flights.delayed.max(),
        ),
    }
    tuned = [
        f"-b 24 --loss_function {kind} -l {rate}"
        for kind in ("squared", "logistic")
        for rate in (0.1, 0.5, 2)
    ]
    lines = []
    for name, (rows, target, texts, positive) in problems.items():
        cut, truth = int(0.8 * len(rows)), positive.to_numpy()

        def score(margins, truth=truth[cut:], name=name):
            return (
                np.mean((margins > 0) == truth)
                if "accuracy" in name
                else roc_auc_score(truth, margins)
            )

        ours = score(by_command(rows[:cut], rows[cut:], target, folder) - 0.5)
        theirs = [score(by_vowpal_wabbit(texts.tolist(), truth, cut, o)) for o in ("", *tuned)]
        figures = ours, theirs[0], max(theirs), score(np.full(len(rows) - cut, -1.0))
        lines.append((name, *(f"{value:.3f}" for value in figures)))
    return table(
        ("Data", "`learn`", "Vowpal Wabbit", "Vowpal Wabbit, best of 7 settings", "Naive"), lines
    )


def run() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        return Result(details=[against_lightgbm(), against_vowpal_wabbit(Path(folder))])
