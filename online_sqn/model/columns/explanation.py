"""Each column's contribution to a prediction, as a Shapley value against the mean row.

The row's columns replace the mean row's one at a time, and each is credited with the change in the
score. That is averaged over a few fixed orders and their reverses. The result is the exact Shapley
value wherever no more than two columns interact, and it always adds up to the score.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch
from online_sqn.features.hashing import scramble, stable_hashes
from online_sqn.features.inputs.sparse_rows import SparseRows, looked_up, positions, selection
from online_sqn.model.columns.sources import source_of, sources_of
from online_sqn.model.predictions import Predictions
from online_sqn.model.predictor import Predictor
from online_sqn.solvers.blas import Array

_MOST_ORDERS = 8
_STEPS = 128
"""A row gets as many orders as have about this many columns between them."""
_BLOCK_CELLS = 2**20
_ROUNDING = 1e-12
_SPARSE_BLOCK_ROWS = 4
"""Each row of sparse numbers brings columns of its own, which the block's others must pass too."""


@dataclass(frozen=True)
class Explanations:
    """A row's `base` and contributions add up to its prediction, or to its class's log odds."""

    contributions: list[dict[str, float]]
    """For each row, by column, the largest first."""
    base: list[float]
    """The mean row's score."""
    labels: list[Any] | None
    """The class that each row's score is for. None for a regression."""


class Explainer:
    def __init__(self, predictor: Predictor, *, quick: bool = False) -> None:
        """A `quick` one takes one order and its reverse, which is enough for an average."""
        self._predictor = predictor
        spec = predictor.spec
        self.columns = sources_of(spec, predictor.inputs)
        of_inputs = [source_of(spec, item.column) for item in predictor.inputs.items]
        self._column_of_input = looked_up(positions(self.columns), of_inputs)
        self._mean_row = _mean_row(predictor)
        self._mean_terms = np.zeros((len(self.columns), predictor.weights.shape[1]))
        """By column, what sparse terms add to the mean row's scores. Sparse numbers add 0."""
        of_mean_row = {} if predictor.sparse is None else predictor.sparse.mean_scores
        for at, name in enumerate(self.columns):
            self._mean_terms[at] = of_mean_row.get(name, 0)
        is_additive = spec.layer is None and spec.offset is None and not predictor.classes
        affordable = min(max(_STEPS // max(len(self.columns), 1), 1), _MOST_ORDERS)
        self._orders = 1 if quick or is_additive else affordable

    @property
    def cells_per_row(self) -> int:
        """How many inputs and units are computed for one row, as a measure of its cost."""
        return 2 * self._orders * self._cells_per_path

    @property
    def _cells_per_path(self) -> int:
        predictor = self._predictor
        width = predictor.spec.hidden + len(predictor.inputs) + len(predictor.classes)
        return (len(self.columns) + 1) * (width + 1)

    def explain(
        self, features: Batch, predictions: Predictions, positive: int | None = None
    ) -> Explanations:
        """Explain the predictions for a conformed batch.

        A classifier's are for the class at index `positive`, or else for each row's likeliest.
        """
        predictor = self._predictor
        explained = explained_classes(predictions, positive)
        scores = explained_scores(predictions, explained)
        contributions = []
        base: list[float] = []
        for rows in self._blocks(len(features)):
            block = features.take(rows)
            encoded = predictor.inputs.encode(block)
            terms = predictor.inputs.encode_sparse(block) if predictor.sparse else None
            names, values, starts = self._of_block(encoded, terms, explained[rows], scores[rows])
            contributions += [self._by_name(names, row) for row in values]
            base += starts.tolist()
        classes = predictions.classes
        labels = [classes[at] for at in explained.tolist()] if classes else None
        return Explanations(contributions, base, labels)

    def sizes(self, encoded: NDArray[Any], terms: SparseRows | None) -> dict[str, float]:
        """The mean absolute contribution of each of `columns`, over encoded rows."""
        predictor = self._predictor
        _, logits, _ = predictor.evaluate(encoded, terms)
        predictions = predictor.predictions(logits, None)
        explained = explained_classes(predictions, None)
        scores = explained_scores(predictions, explained)
        total = np.zeros(len(self.columns))
        for rows in self._blocks(len(encoded)):
            own_terms = None if terms is None else terms.take(rows)
            _, values, _ = self._of_block(encoded[rows], own_terms, explained[rows], scores[rows])
            total += np.abs(values[:, : len(total)]).sum(axis=0)
        return self._by_name(self.columns, total / max(len(encoded), 1))

    def _blocks(self, rows: int) -> list[slice]:
        step = max(_BLOCK_CELLS // self._cells_per_path, 1)
        if self._predictor.inputs.sparse_numbers:
            step = min(step, _SPARSE_BLOCK_ROWS)
        return [slice(start, start + step) for start in range(0, rows, step)]

    def _of_block(
        self,
        encoded: NDArray[Any],
        terms: SparseRows | None,
        explained: NDArray[np.intp],
        scores: Array,
    ) -> tuple[tuple[str, ...], Array, Array]:
        """The columns, the rows' contributions in them, and each row's base."""
        names, from_terms = self._term_scores(len(encoded), terms)
        from_terms[:, : len(self.columns)] -= self._mean_terms
        at_mean = self._predictor.scores_with(self._mean_row[None], self._mean_terms.sum(axis=0))
        for_each_row = self._predictor.predictions(at_mean.repeat(len(encoded), axis=0), None)
        base = explained_scores(for_each_row, explained)
        total = np.zeros((len(encoded), len(names)))
        if not names:
            return names, total, base
        # An order goes by the names alone, so a row's explanation does not depend on its batch.
        hashes = stable_hashes("", names)
        for _ in range(self._orders):
            hashes = scramble(hashes)
            forward = np.argsort(hashes)
            for order in (forward, forward[::-1]):
                between = self._along(order, encoded, from_terms, explained)
                path = np.column_stack([base, between, scores])
                total[:, order] += np.diff(path, axis=1)
        return names, total / (2 * self._orders), base

    def _along(
        self,
        order: NDArray[np.intp],
        encoded: NDArray[Any],
        from_terms: Array,
        explained: NDArray[np.intp],
    ) -> Array:
        """Rows × steps: the score once each column but the last has taken the row's own value."""
        predictor = self._predictor
        rows = len(encoded)
        steps = len(order) - 1
        if not steps:
            return np.empty((rows, 0))
        turn_of_input = np.argsort(order)[self._column_of_input]
        is_own = turn_of_input <= np.arange(steps)[:, None]
        mixed = np.where(is_own, encoded[:, None, :], self._mean_row)
        added = self._mean_terms.sum(axis=0) + np.cumsum(from_terms[:, order[:-1]], axis=1)
        logits = predictor.scores_with(
            mixed.reshape(rows * steps, encoded.shape[1]), added.reshape(rows * steps, -1)
        )
        scores = explained_scores(predictor.predictions(logits, None), explained.repeat(steps))
        return scores.reshape(rows, steps)

    def _term_scores(self, rows: int, terms: SparseRows | None) -> tuple[tuple[str, ...], Array]:
        """The columns, and rows × columns × outputs: what their terms add to the scores."""
        predictor = self._predictor
        outputs = predictor.weights.shape[1]
        if terms is None or predictor.sparse is None:
            return self.columns, np.zeros((rows, len(self.columns), outputs))
        of_terms = [term.column for term in terms.terms]
        index = positions((*self.columns, *of_terms))
        to_columns = selection(looked_up(index, of_terms), len(index))
        weights = predictor.sparse.weights_of(terms.terms)
        by_output = [(terms.matrix.multiply(each) @ to_columns).toarray() for each in weights.T]
        return tuple(index), np.stack(by_output, axis=2)

    def _by_name(self, names: tuple[str, ...], values: Array) -> dict[str, float]:
        """A sparse number is listed only where it has an effect."""
        order = np.argsort(-np.abs(values), kind="stable")
        order = order[(order < len(self.columns)) | (np.abs(values[order]) > _ROUNDING)]
        return dict(zip((names[at] for at in order.tolist()), values[order].tolist(), strict=True))


def _mean_row(predictor: Predictor) -> Array:
    row = np.nan_to_num(predictor.imputed)
    layer = predictor.spec.layer
    if layer is not None:
        # The sums have no mean for an input that only the layer reads.
        row[: layer.first_direct] = layer.centre[: layer.first_direct]
    return row


def explained_classes(predictions: Predictions, positive: int | None) -> NDArray[np.intp]:
    if positive is None and predictions.classes:
        return predictions.choices
    return np.full(len(predictions.scores), positive or 0)


def explained_scores(predictions: Predictions, explained: NDArray[np.intp]) -> Array:
    """A regression's predictions, or the log odds of each row's explained class."""
    from scipy.special import logsumexp

    if not predictions.classes:
        return predictions.numbers
    logits = predictions.scores
    if len(predictions.classes) == 1:
        return np.zeros(len(logits))
    is_explained = np.arange(logits.shape[1]) == explained[:, None]
    others = logsumexp(np.where(is_explained, -np.inf, logits), axis=1)
    log_odds: Array = logits[is_explained] - others
    return log_odds
