"""Test-then-train, row by row, beside MOA's two strongest ensembles. It needs Java."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import RepeatLast, mean_error
from benchmarks.harness import DATA, Result, table
from online_sqn import ELMClassifier

STREAMS = {
    "letter": ("tables/letter.csv.gz", "class"),
    "covtype_15k": ("tables/covtype_15k.csv.gz", "Cover_Type"),
    "elec": ("elec.csv", "class"),
    "outdoor": ("tables/outdoor.csv.gz", "target"),
}
TREES = 30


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
    """On one thread. CapyMOA keeps the loop in Java only for a stream that MOA reads itself."""
    from capymoa import classifier
    from capymoa.evaluation import prequential_evaluation
    from capymoa.stream import ARFFStream

    with tempfile.TemporaryDirectory() as folder:
        write_arff(path := Path(folder) / "stream.arff", X, y)
        stream = ARFFStream(str(path))
        model = getattr(classifier, name)(schema=stream.get_schema(), ensemble_size=TREES)
        start = time.process_time()
        result = prequential_evaluation(stream, model, window_size=len(y))
        return result["cumulative"].accuracy(), time.process_time() - start


def by_python(model, X, y):
    rows, start = list(zip(X.to_dict("records"), y.tolist(), strict=True)), time.process_time()
    with threadpool_limits(1):
        return 100 * (1 - mean_error(model, rows, classifies=True)), time.process_time() - start


def column(path, target):
    rows = pd.read_csv(DATA / path)
    X, y = rows.drop(columns=target), rows[target]
    found = {
        "**`ELMClassifier()`**": by_python(ELMClassifier(), X, y),
        "**`ELMClassifier(adapt=True)`**": by_python(ELMClassifier(adapt=True), X, y),
    }
    for name in ("AdaptiveRandomForestClassifier", "StreamingRandomPatches"):
        found[f"`{name}`"] = by_moa(name, X, y)
    cells = {
        label: f"{accuracy:.1f} in {seconds:.1f} s" for label, (accuracy, seconds) in found.items()
    }
    return cells | {"The last label": f"{np.round(by_python(RepeatLast(), X, y)[0], 1)}"}


def run() -> Result:
    columns = [column(*stream) for stream in STREAMS.values()]
    rows = [(label, *(cells[label] for cells in columns)) for label in columns[0]]
    return Result(details=[table(("Accuracy, %", *STREAMS), rows)])
