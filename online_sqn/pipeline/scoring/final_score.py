"""How good the final model is, from a sample of a file's rows that are each left out in turn.

Test-then-train scores the model as it was along the way. On a sorted file that says little about
the model that comes out: its first rows were all of one season, or of one class.

Rows in time order are judged by `latest_rows.py` instead.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.examples import Examples
from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.renewal import Memory
from online_sqn.model.copies import with_known_copies
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.held_out import is_held_out
from online_sqn.model.learners.choice import order_dependence
from online_sqn.model.model import Model
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.evaluation import Evaluation
from online_sqn.pipeline.scoring.latest_rows import LatestRows
from online_sqn.pipeline.scoring.time_order import TimeOrder
from online_sqn.pipeline.state.owned_shards import OwnedShards
from online_sqn.sources.base import Chunk, Source

_MOST_ROWS = 2**15
_MOST_CELLS = 2**22
_MOST_PRODUCTS = 2**32
_FEWEST_ROWS = 20
_PART_ROWS = 2048


class FinalScore:
    """Keeps a bounded sample from all over the source while it is learned."""

    def __init__(self, source: Source, owned: OwnedShards, progress: Progress, stop: Event) -> None:
        settings = owned.spec.settings
        # Where the model forgets or adapts, how it did along the way is what matters.
        follows_time = order_dependence(settings) or settings.half_life or settings.history_by
        self._applies = not (source.endless or follows_time)
        self._order = TimeOrder(owned.spec.schema)
        self._latest = LatestRows(owned, progress, stop)
        self._parts: list[Examples] = []
        self._rows = 0
        self._parts_seen = 0
        self._stride = 1

    def observe(self, chunk: Chunk, learned: Examples) -> None:
        """Keep every so many parts of the rows, and half as many whenever those are too many."""
        learned = learned.with_weight()
        if not (self._applies and len(learned)):
            return
        most = min(_MOST_ROWS, _MOST_CELLS // max(len(learned.features.names), 1))
        self._order.observe(learned, most)
        for start in range(0, len(learned), _PART_ROWS):
            if self._parts_seen % self._stride == 0:
                self._keep(learned.take(slice(start, start + _PART_ROWS)), most)
            self._parts_seen += 1

    def _keep(self, part: Examples, most: int) -> None:
        self._parts.append(part)
        self._rows += len(part)
        if self._rows > most and len(self._parts) > 1:
            self._parts = self._parts[::2]
            self._rows = sum(map(len, self._parts))
            self._stride *= 2

    def report(self, final_model: Callable[[], Model]) -> dict[str, Any]:
        """The keys that `--json` prints about quality. Empty if too few rows can be left out."""
        if not self._parts:
            return {}
        model = final_model()
        renewal = model.spec.layer_state.renewal
        if renewal is not None and renewal.generation.memory != Memory():
            # The model is for the latest rows, so the earlier ones cannot judge it.
            return {}
        exact = model.learner.exact
        if exact is None or not model.sums.moments.weight:
            return {}
        block = self._order.latest_block(_FEWEST_ROWS)
        if block is not None and block.is_latest_in(model.sums):
            return self._latest.report(model, block, _FEWEST_ROWS)
        fit = exact.fit(model.spec, model.sums)
        rows = self._sample(model, fit.ridge.width)
        if len(rows) < _FEWEST_ROWS:
            return {}
        with closing(Evaluation(model.sums.classes)) as evaluation:
            evaluation.add(
                fit.held_out(model.spec, rows), model.spec.loss.decode(rows.targets), rows.weights
            )
            return evaluation.report() | {"metrics_method": "held-out", "metrics_rows": len(rows)}

    def _sample(self, model: Model, width: int) -> EncodedRows:
        """As many of the kept rows as are quick to leave out, and that no layer has trained on."""
        share = min(_MOST_PRODUCTS / (width + 1) ** 2 / self._rows, 1)
        encoded = []
        for part in self._parts:
            some = _evenly_spaced(len(part), int(share * len(part)) + 1)
            encoded.append(model.encode(part.take(some)))
        rows = with_known_copies(model.spec, model.sums, EncodedRows.stacked(encoded))
        if isinstance(model.spec.layer, LearnedLayer):
            return rows.take(np.flatnonzero(is_held_out(model.sums, rows)))
        return rows


def _evenly_spaced(count: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, count - 1, min(count, most), dtype=np.intp)
