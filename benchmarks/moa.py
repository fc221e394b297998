"""Test-then-train, row by row, beside MOA's two strongest ensembles. It needs Java."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import RepeatLast, mean_error
from benchmarks.harness import DATA, Result, table
from online_sqn import ELMClassifier, SQNClassifier

STREAMS = {
    "letter": ("tables/letter.csv.gz", "class"),
    "covtype_15k": ("tables/covtype_15k.csv.gz", "Cover_Type"),
    "elec": ("elec.csv", "class"),
    "outdoor": ("tables/outdoor.csv.gz", "target"),
}
OURS = {
    "ELMClassifier()": ELMClassifier,
    "ELMClassifier(adapt=True)": partial(ELMClassifier, adapt=True),
    "SQNClassifier(adapt=True)": partial(SQNClassifier, adapt=True),
}
PEERS = "AdaptiveRandomForestClassifier", "StreamingRandomPatches"
TREES = 30
BASELINE = "The last label"


class Score(NamedTuple):
    accuracy: float
    seconds: float


def write_arff(path, X, y):
    codes, classes = pd.factorize(y, sort=True)
    header = [
        "@relation stream",
        *(f"@attribute x{at} numeric" for at in range(X.shape[1])),
        f"@attribute class {{{','.join(map(str, range(len(classes))))}}}",
        "@data",
    ]
    rows = X.astype(float).assign(label=codes).to_csv(header=False, index=False)
    path.write_text("\n".join([*header, rows]))


def by_moa(name, X, y):
    """CapyMOA keeps the loop in Java only for a stream that MOA reads itself."""
    from capymoa import classifier
    from capymoa.evaluation import prequential_evaluation
    from capymoa.stream import ARFFStream

    with tempfile.TemporaryDirectory() as folder:
        write_arff(path := Path(folder) / "stream.arff", X, y)
        stream = ARFFStream(str(path))
        model = getattr(classifier, name)(schema=stream.get_schema(), ensemble_size=TREES)
        start = time.perf_counter()
        result = prequential_evaluation(stream, model, window_size=len(y))
        return Score(result["cumulative"].accuracy(), time.perf_counter() - start)


def by_python(model, X, y):
    rows, start = list(zip(X.to_dict("records"), y.tolist(), strict=True)), time.perf_counter()
    with threadpool_limits(1):
        error = mean_error(model, rows, classifies=True)
    return Score(100 * (1 - error), time.perf_counter() - start)


def column(path, target):
    rows = pd.read_csv(DATA / path)
    X, y = rows.drop(columns=target), rows[target]
    ours = {f"**`{call}`**": by_python(make(), X, y) for call, make in OURS.items()}
    theirs = {f"`{name}`": by_moa(name, X, y) for name in PEERS}
    return ours | theirs | {BASELINE: by_python(RepeatLast(), X, y)}


def run() -> Result:
    columns = [column(*stream) for stream in STREAMS.values()]
    accuracies = [
        (label, *(f"{scores[label].accuracy:.1f}" for scores in columns)) for label in columns[0]
    ]
    times = [
        (label, *(f"{scores[label].seconds:.1f}" for scores in columns))
        for label in columns[0]
        if label != BASELINE
    ]
    return Result(
        details=[table(("Accuracy, %", *STREAMS), accuracies), table(("Seconds", *STREAMS), times)]
    )
