"""One pass over MNIST: quality by width, and speed beside the BLAS limit and three peers."""

import gzip
import io
import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from threading import Event

import hpelm
import numpy as np
import pyarrow as pa
import vowpalwabbit
from scipy.linalg import blas
from sklearn.linear_model import SGDClassifier

from benchmarks.harness import DATA, Comparison, Result, figure, race, table
from benchmarks.streams import mnist
from online_sqn import ELMClassifier, load
from online_sqn.formats.options import ReadOptions
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.learn import learn
from online_sqn.pipeline.options import Job, ModelOptions
from online_sqn.sources.opening import SourceOptions

BLOCK = 2048
UNITS = 300


def accuracy(predicted):
    return float((predicted == mnist("t10k")[1]).mean())


def learned(units):
    model = ELMClassifier(units, layer="sampled")
    model.learn_many(*mnist("train"))
    return model


def solved(units=UNITS):
    model = learned(units)
    model.predict_many(mnist("t10k")[0][:1])
    return model


def bare_products(pixels, units):
    """A float32 product for the layer and a float64 `syrk` for the sums, on ready arrays."""
    weights = np.ones((units, 784), np.float32, order="F")
    hidden = np.empty((units, BLOCK), np.float32, order="F")
    rows, gram = np.ones((units + 10, BLOCK), order="F"), np.zeros((units + 10,) * 2, order="F")
    for start in range(0, len(pixels), BLOCK):
        block = pixels[start : start + BLOCK].T
        count = block.shape[1]
        blas.sgemm(1, weights, block, 0, hidden[:, :count], overwrite_c=True)
        blas.dsyrk(1, rows[:, :count], 1, gram, overwrite_c=True)


def against_the_limit():
    pixels = mnist("train")[0].astype(np.float32)
    for units in (300, 1000):
        seconds = race(
            {"ours": partial(learned, units), "bare": partial(bare_products, pixels, units)}
        )
        work = f"`learn_many`, {units:,} units"
        yield Comparison(work, "its bare matrix products", *seconds.values(), "s", 0.7)


def train_hpelm(pixels, one_hot, precision, neurons):
    model = hpelm.HPELM(784, 10, classification="c", batch=BLOCK, precision=precision, tprint=1e9)
    np.random.seed(0)
    model.add_neurons(UNITS, neurons)
    with redirect_stdout(io.StringIO()):
        model.train(pixels, one_hot)
    return model


def in_batches(pixels):
    model, y = ELMClassifier(UNITS, layer="sampled"), mnist("train")[1]
    for start in range(0, len(y), 4096):
        model.learn_many(pixels[start : start + 4096], y[start : start + 4096])
    model.predict_many(pixels[:1])
    return model


def against_hpelm():
    """Its fastest choice of neuron, on inputs that both sides get already scaled."""
    X, y = mnist("train")
    pixels, test = ((mnist(part)[0] / 255).astype(np.float32) for part in ("train", "t10k"))
    variants = {
        f"{precision} {neurons}": partial(
            train_hpelm, (X / 255).astype(kind), np.eye(10, dtype=kind)[y], precision, neurons
        )
        for precision, kind in (("double", np.float64), ("single", np.float32))
        for neurons in ("sigm", "tanh")
    }
    seconds = race({"ours": partial(in_batches, pixels), **variants}, 3)
    ours = accuracy(in_batches(pixels).predict_many(test))
    work = f"{UNITS} units, float32 batches of 4,096 ({ours:.1%})"
    for precision in ("double", "single"):
        best = min((name for name in variants if precision in name), key=seconds.get)
        score = accuracy(variants[best]().predict(test).argmax(axis=1))
        peer = f"hpelm, {precision} precision ({score:.1%})"
        yield Comparison(work, peer, seconds["ours"], seconds[best], "s", 3.5)


def train_sgd(pixels, **options):
    model, y = SGDClassifier(random_state=0, **options), mnist("train")[1]
    for start in range(0, len(y), 10_000):
        model.partial_fit(pixels[start : start + 10_000], y[start : start + 10_000], np.arange(10))
    return model


def against_sgd():
    """As it comes, and at its best: the most accurate setting, in float32, on every core."""
    grid = [{}, {"loss": "log_loss"}, {"learning_rate": "constant", "eta0": 0.001}]
    for name, kind, choices in (
        ("defaults", np.float64, [{}]),
        ("tuned, single precision", np.float32, [options | {"n_jobs": -1} for options in grid]),
    ):
        pixels, test = ((mnist(part)[0] / 255).astype(kind) for part in ("train", "t10k"))
        scores = [accuracy(train_sgd(pixels, **options).predict(test)) for options in choices]
        units, best = _units_to_match(max(scores)), choices[int(np.argmax(scores))]
        seconds = race({"ours": partial(solved, units), "sgd": partial(train_sgd, pixels, **best)})
        peer = f"`SGDClassifier.partial_fit`, {name} ({max(scores):.1%})"
        yield Comparison(_work(solved(units)), peer, *seconds.values(), "s", 5)


def against_vowpal_wabbit(folder):
    """The estimator from memory, and `learn`, which also reads, scores and snapshots."""
    spelled = [f"{value / 255:.3g}" for value in range(256)]
    for part in ("train", "t10k"):
        with (folder / f"{part}.vw").open("w") as file:
            for image, label in zip(*mnist(part), strict=True):
                cells = (f"{at}:{spelled[v]}" for at, v in enumerate(image.tolist()) if v)
                print(f"{label + 1} |", *cells, file=file)
    for name in ("images-idx3-ubyte", "labels-idx1-ubyte"):
        packed = DATA / "mnist" / f"train-{name}.gz"
        (folder / name).write_bytes(gzip.decompress(packed.read_bytes()))

    def vw(*arguments):
        workspace = vowpalwabbit.Workspace(arg_list=["--quiet", *map(str, arguments)])
        workspace.finish()

    def train_vw(*options):
        vw("--oaa", 10, "-b", 14, "-d", folder / "train.vw", "-f", folder / "model", *options)

    def vw_accuracy(options):
        train_vw(*options)
        vw("-t", "-i", folder / "model", "-d", folder / "t10k.vw", "-p", folder / "predicted")
        return accuracy(np.loadtxt(folder / "predicted") - 1)

    def ours(units):
        labels = ReadOptions(labels=str(folder / "labels-idx1-ubyte"))
        source, store = (
            SourceOptions(str(folder / "images-idx3-ubyte"), labels),
            tempfile.mkdtemp(dir=folder),
        )
        learn(
            Job(source, store, ModelOptions(settings={"hidden": units, "layer": "sampled"})),
            Progress(),
            Event(),
        )
        return store

    grid = [
        ("--loss_function", loss, "-l", rate)
        for loss in ("squared", "logistic")
        for rate in (0.1, 0.5)
    ]
    score, best = max((vw_accuracy(options), options) for options in grid)
    units, cached = _units_to_match(score), (*best, "--cache_file", folder / "cache")
    train_vw(*cached)
    seconds = race(
        {
            "estimator": partial(solved, units),
            "learn": partial(ours, units),
            "text file": partial(train_vw, *best),
            "binary cache": partial(train_vw, *cached),
        }
    )
    file = min(("text file", "binary cache"), key=seconds.get)
    peer = f"Vowpal Wabbit `--oaa` on its {file} ({score:.1%})"
    yield Comparison(_work(solved(units)), peer, seconds["estimator"], seconds[file], "s", 1.5)
    work = f"`learn` on the IDX file, {_work(load(ours(units)), named=True)}"
    yield Comparison(work, peer, seconds["learn"], seconds[file], "s", 1.5)


def _units_to_match(score):
    test = mnist("t10k")[0]
    return next(
        n for n in (100, 150, 200, 300, 1000) if accuracy(learned(n).predict_many(test)) >= score
    )


def _work(model, named=False):
    X = mnist("t10k")[0]
    rows = pa.table({f"pixel.{at}": X[:, at] for at in range(784)}) if named else X
    return f"{model.hidden} units, solved ({accuracy(np.asarray(model.predict_many(rows))):.1%})"


def quality():
    rows = []
    for label, options in (
        ("Default", {}),
        ("Sampled, 300 units", {"hidden": 300, "layer": "sampled"}),
        ("Sampled, 1,000 units", {"hidden": 1000, "layer": "sampled"}),
    ):
        start, model = time.perf_counter(), ELMClassifier(**options)
        model.learn_many(*mnist("train"))
        shares, seconds = model.predict_proba_many(mnist("t10k")[0]), time.perf_counter() - start
        confidence, correct = shares.max(axis=1), shares.argmax(axis=1) == mnist("t10k")[1]
        bins = np.minimum((15 * confidence).astype(int), 14)
        error = np.abs(np.bincount(bins, confidence - correct)).sum() / len(bins)
        rows.append((label, f"{correct.mean():.2%}", f"{error:.3f}", figure(seconds)))
    header = ("Layer", "Test accuracy", "Calibration error, 15 bins", "Learn and predict, s")
    return table(header, rows)


def run() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        comparisons = [
            *against_the_limit(),
            *against_hpelm(),
            *against_sgd(),
            *against_vowpal_wabbit(Path(folder)),
        ]
    return Result(comparisons, [quality()])
