"""How good the final model is, from a sample of a file's rows that are each left out in turn.

Test-then-train scores the model as it was along the way. On a sorted file that says little about
the model that comes out: its first rows were all of one season, or of one class.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from online_sqn.features.examples import Examples
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.settings import Settings
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.held_out import is_held_out
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.model import Model
from online_sqn.pipeline.scoring.evaluation import Evaluation
from online_sqn.sources.base import Chunk, Source

_MOST_ROWS = 2**15
_MOST_CELLS = 2**22
_MOST_PRODUCTS = 2**32
_FEWEST_ROWS = 20
_PART_ROWS = 2048


class FinalScore:
    def __init__(self, source: Source, settings: Settings) -> None:
        # Where the model forgets or adapts, how it did along the way is what matters.
        self._applies = not (source.endless or settings.order_dependence or settings.half_life)
        self._parts: list[Examples] = []
        self._chunks, self._stride, self._rows = 0, 1, 0

    def observe(self, chunk: Chunk, learned: Examples) -> None:
        """Keep every so many chunks, and half as many whenever those are too many."""
        if not (self._applies and len(learned)):
            return
        if self._chunks % self._stride == 0:
            self._parts.append(learned.take(_spread(len(learned), _PART_ROWS)))
            self._rows += len(self._parts[-1])
            most = min(_MOST_ROWS, _MOST_CELLS // max(len(learned.features.names), 1))
            if self._rows > most and len(self._parts) > 1:
                self._parts, self._stride = self._parts[::2], 2 * self._stride
                self._rows = sum(map(len, self._parts))
        self._chunks += 1

    def report(self, final_model: Callable[[], Model]) -> dict[str, Any]:
        """The keys that `--json` prints about quality. Empty if too few rows can be left out."""
        if not (self._parts and isinstance((model := final_model()).learner, ExactLearner)):
            return {}
        fit = model.learner.fit(model.spec, model.sums)
        share = min(_MOST_PRODUCTS / (fit.ridge.width + 1) ** 2 / self._rows, 1)
        parts = (part.take(_spread(len(part), int(share * len(part)) + 1)) for part in self._parts)
        rows = EncodedRows.stacked([model.encode(part) for part in parts])
        if isinstance(model.spec.layer, LearnedLayer):
            rows = rows.take(np.flatnonzero(is_held_out(model.sums, rows)))
        if len(rows) < _FEWEST_ROWS or not model.sums.moments.weight:
            return {}
        truth = model.spec.loss.decode(rows.targets)
        with closing(Evaluation(model.sums.classes)) as evaluation:
            evaluation.add(fit.held_out(model.spec, rows), truth)
            return evaluation.report() | {"metrics_method": "held-out", "metrics_rows": len(rows)}


def _spread(count: int, most: int) -> Any:
    return np.linspace(0, count - 1, min(count, most), dtype=np.intp)
