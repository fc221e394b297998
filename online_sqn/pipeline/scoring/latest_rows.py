"""How well a model of a source's earlier rows predicts its latest ones.

In time order, a row that is left out alone has near copies on both sides. Its score says how well
the model fills gaps, and not how well it forecasts.
"""

from __future__ import annotations

import logging
from contextlib import closing
from dataclasses import replace
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.fitting import Fit
from online_sqn.model.growth.candidates import spec_with_best_layer
from online_sqn.model.held_out import is_held_out
from online_sqn.model.model import Model, combined
from online_sqn.model.predictor import Predictor
from online_sqn.model.subtraction import without_rows
from online_sqn.model.sums import Sums
from online_sqn.monitoring.progress import Progress
from online_sqn.pipeline.scoring.evaluation import Evaluation
from online_sqn.pipeline.scoring.time_order import LatestBlock
from online_sqn.pipeline.state.owned_shards import OwnedShards, until_not_overtaken
from online_sqn.pipeline.state.revisions import training

log = logging.getLogger(__name__)


class LatestRows:
    """Judges the final model of a run by a model like it that lacks the latest block of rows."""

    def __init__(self, owned: OwnedShards, progress: Progress, stop: Event) -> None:
        """Make it before the run learns its first row."""
        self._owned = owned
        self._first_generation = owned.spec.layer_state.generation
        self._progress = progress
        self._stop = stop

    def report(self, model: Model, block: LatestBlock, fewest: int) -> dict[str, Any]:
        """The keys that `--json` prints about quality. Empty if there is no fair figure."""
        state = model.spec.layer_state
        if state.renewal is not None and state.generation != self._first_generation:
            # The sums may hold a sample in place of the rows, which then cannot be taken out.
            return {}
        has_learned_layer = isinstance(model.spec.layer, LearnedLayer)
        parts = block.parts
        if has_learned_layer and state.is_young:
            predictor = self._retrained(block)
        else:
            predictor = _subtracted(model, block)
            if has_learned_layer:
                masks = [is_held_out(model.sums, model.encode(part)) for part in parts]
                parts = [p.take(np.flatnonzero(mask)) for p, mask in zip(parts, masks, strict=True)]
        rows = sum(map(len, parts))
        if predictor is None or rows < fewest:
            return {}
        with closing(Evaluation(predictor.classes)) as evaluation:
            for part in filter(len, parts):
                truth = part.targets
                if predictor.classes:
                    truth = predictor.class_indices(part.labels).take(part.targets)
                evaluation.add(predictor.predict(part.features), truth, part.weights)
            return evaluation.report() | {"metrics_method": "latest-rows", "metrics_rows": rows}

    def _retrained(self, block: LatestBlock) -> Predictor | None:
        """A model of the earlier rows with a layer of its own. None if the run is stopped.

        The model's own layer can tell a short history's hours apart, and has learned their level.
        """
        shards = until_not_overtaken(self._owned.furthest).values()
        model = combined(self._owned.spec, [shard.settled() for shard in shards])
        if model.retained is None:
            # Another worker has just made the layer final.
            return None
        rows = model.retained_rows()
        rows = rows.take(_earlier(model.sums, rows, block))
        log.info("Training a layer without the latest rows, to measure the quality on those.")
        with training(self._progress, self._stop) as on_progress:
            spec = spec_with_best_layer(model, rows, defended=False, on_progress=on_progress)
            earlier = Model.empty(spec)
            earlier.add_from(model.sums, rows)
            return earlier.predictor()
        return None


def _subtracted(model: Model, block: LatestBlock) -> Predictor | None:
    """A model of the earlier rows under the same layer. None if rounding has lost them."""
    sums = model.sums
    earlier = without_rows(model.spec, sums, map(model.encode, block.parts))
    if earlier is None:
        return None
    sample = sums.sample
    kept = _earlier(sums, sample.rows, block)
    earlier.sample = replace(
        sample, rows=sample.rows.take(kept), ranks=sample.ranks[kept], copies=sample.copies[kept]
    )
    if block.trend in sums.spans:
        first, _ = sums.spans[block.trend]
        earlier.spans = sums.spans | {block.trend: (first, block.after)}
    return Fit.of(model.spec, earlier).predictor(model.spec)


def _earlier(sums: Sums, rows: EncodedRows, block: LatestBlock) -> NDArray[np.intp]:
    """Which of these rows are not in the block. That includes those with no date."""
    days = rows.encoded[:, sums.inputs.numbers[block.trend]].astype(np.float64)
    return np.flatnonzero(~(days > block.after))
