"""`learn --predictions`: a row of results for each row that was read."""

from __future__ import annotations

import logging
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from online_sqn.errors import OptionError
from online_sqn.features.columns.cells import Cells
from online_sqn.features.columns.labels import in_order, label_text
from online_sqn.features.columns.schema import find_column
from online_sqn.features.examples import Examples
from online_sqn.features.spec import Spec
from online_sqn.formats.output import open_output
from online_sqn.model.predictions import Predictions
from online_sqn.pipeline.commands.result_table import label_array
from online_sqn.pipeline.options import Job
from online_sqn.solvers.blas import Array
from online_sqn.sources.base import Chunk

log = logging.getLogger(__name__)


class _Part(NamedTuple):
    rows: NDArray[np.intp]
    classes: tuple[Any, ...]
    means: Array
    """Rows × outputs: the predicted number, or the classes' probabilities."""


class _Truth(NamedTuple):
    rows: NDArray[np.intp]
    targets: NDArray[Any]
    labels: tuple[Any, ...]


def check_destination(job: Job) -> None:
    """Refuse a file that cannot be written, before any row is learned."""
    path = job.predictions
    if path is None or path == "-":
        return
    if "://" in path:
        raise OptionError("--predictions takes a file. To score a topic into one, run predict.")
    inputs = filter(None, (job.source.address, job.source.read.labels))
    if os.path.isfile(path) and any(
        os.path.isfile(p) and os.path.samefile(p, path) for p in inputs
    ):
        raise OptionError("--predictions is the file that is being read. Choose another.")
    place = path if os.path.exists(path) else os.path.dirname(path) or "."
    if os.path.isdir(path) or not os.access(place, os.W_OK):
        raise OptionError(f"Cannot write --predictions {path}. Choose another file.")


@contextmanager
def open_predictions(
    path: str | None, spec: Spec, id_column: str | None
) -> Iterator[PredictionFile | None]:
    """The file is written at the end, even after an error: only then are its columns known."""
    if path is None:
        yield None
        return
    with tempfile.TemporaryFile() as spool:
        file = PredictionFile(spec, id_column, spool)
        try:
            yield file
        finally:
            file.write(path)


class PredictionFile:
    def __init__(self, spec: Spec, id_column: str | None, spool: IO[bytes]) -> None:
        self._spec = spec
        self._id_column = id_column
        self._spool = spool
        self._chunks = 0
        self._parts: list[_Part] = []
        self._classes: dict[Any, None] = {}

    def add(self, rows: NDArray[np.intp], predictions: Predictions) -> None:
        """`rows` count the chunk's rows that are learned."""
        self._classes |= dict.fromkeys(predictions.classes)
        means = predictions.loss.inverse_link(predictions.scores)
        self._parts.append(_Part(rows, predictions.classes, means))

    def end_chunk(self, chunk: Chunk, examples: Examples) -> None:
        learned = examples.features.valid_rows()
        learned = learned[examples.weights[learned] != 0]
        parts = [part._replace(rows=learned[part.rows]) for part in self._parts]
        not_rows = [
            row for row, fault in examples.features.faults.items() if not fault.reason.is_error
        ]
        kept = np.delete(np.arange(len(examples)), not_rows)
        valid = examples.features.valid_rows()
        self._classes |= dict.fromkeys(examples.take(valid).present_labels())
        truth = _Truth(valid, examples.targets[valid], examples.labels)
        pickle.dump((self._own_columns(chunk), truth, parts, kept), self._spool)
        self._parts = []
        self._chunks += 1

    def write(self, path: str) -> None:
        if not self._chunks:
            log.warning("No new row was read, so --predictions %s is left as it was.", path)
            return
        self._spool.seek(0)
        with open_output(path) as output:
            for _ in range(self._chunks):
                (count, own), truth, parts, kept = pickle.load(self._spool)
                own[self._spec.target] = self._targets(count, truth)
                results = self._results(count, parts)
                own = {f"actual.{k}" if k in results else k: cells for k, cells in own.items()}
                output.write(pa.table(own | results).take(kept))

    def _own_columns(self, chunk: Chunk) -> tuple[int, dict[str, Any]]:
        """The number of rows, and the columns that say which row each is."""
        batch = chunk.batch
        columns = {}
        if self._id_column is not None and chunk.keys is not None:
            ids = [None if key is None else key.decode(errors="replace") for key in chunk.keys]
            columns[self._id_column] = pa.array(ids, pa.string())
        rows = np.arange(len(batch))
        readable = pa.array(rows, mask=np.isin(rows, list(batch.faults)))
        for name in self._spec.history.asked_columns if self._spec.history else ():
            cells = Cells.of(batch, find_column(name, batch.columns))
            columns[name] = cells.as_exact_categories().take(readable)
        return len(batch), columns

    def _targets(self, count: int, truth: _Truth) -> Any:
        """Of the same type as the predictions, and null for a rejected row."""
        places = np.full(count, -1)
        places[truth.rows] = np.arange(len(truth.rows))
        targets = pa.array(truth.targets, pa.float64())
        if self._classes:
            classes = in_order(self._classes)
            index = {label: at for at, label in enumerate(classes)}
            codes = np.array([index.get(label, 0) for label in truth.labels], np.intp)
            targets = label_array(classes).take(codes[truth.targets])
        return targets.take(pa.array(places, mask=places < 0))

    def _results(self, count: int, parts: list[_Part]) -> dict[str, Any]:
        classes = in_order(self._classes)
        index = {label: at for at, label in enumerate(classes)}
        means = np.zeros((count, len(classes) or 1))
        is_unscored = np.ones(count, bool)
        for part in parts:
            columns = [index[label] for label in part.classes] or [0]
            means[part.rows[:, None], columns] = part.means
            is_unscored[part.rows] = False
        if not classes:
            return {"prediction": pa.array(means[:, 0], mask=is_unscored)}
        choices = pa.array(means.argmax(axis=1), mask=is_unscored)
        results = {"prediction": label_array(classes).take(choices)}
        for label, column in zip(classes, means.T, strict=True):
            results[f"probability.{label_text(label)}"] = pa.array(column, mask=is_unscored)
        return results
