"""A shard's sums under a new generation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from online_sqn.features.hashing import mix
from online_sqn.features.layers.renewal import Renewal
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import CalibrationSample, EncodedRows, RetainedRows
from online_sqn.model.renewal.carried_terms import carried_terms
from online_sqn.model.renewal.sample import multiplicities, thinned
from online_sqn.model.spread.latest import LatestRows
from online_sqn.model.sums import Sums
from online_sqn.model.target_totals import TargetTotals
from online_sqn.model.wild_labels import bounded
from online_sqn.solvers.blas import Array


def taken_up(old: Spec, new: Spec, sums: Sums, retained: RetainedRows) -> tuple[Sums, RetainedRows]:
    """The sums and the sample of the same rows under the new spec. The old ones are left alone."""
    renewal = new.renewal
    generation = renewal.generation
    memory = generation.memory
    # The frozen fits can have classes that only other shards have seen.
    classes = (*old.renewal.generation.fit.classes, *generation.fit.classes, *sums.classes)
    fresh = Sums.empty(new).widened(new, new.inputs.including(sums.inputs), classes)
    fresh.rows = sums.rows
    fresh.clock = sums.clock
    fresh.census = sums.census
    fresh.wild = sums.wild
    fresh.totals = TargetTotals(sums.totals.has_negative)

    sample = thinned(retained.whole(), sums, renewal, generation.clock)
    sample = sums.recoded(new, sample, fresh).compact()
    counts = multiplicities(sample, renewal, memory.first_row, generation.clock)
    stand_ins = bounded(new.fence, fresh.inputs, sample)
    weights = stand_ins.weights * _decay(new, sums, sample)
    # Where the sparse block fades, the newest rows make up for that with their own terms.
    stamps, _ = sample.sampling
    with_terms = (1 - memory.id_share) * np.minimum(counts, 1) * (stamps >= memory.ids_first_row)

    without_terms = replace(stand_ins, weights=weights * (counts - with_terms), sparse=None)
    fresh.add_stand_ins(new, without_terms)
    fresh.sparse = carried_terms(old, new, sums, fresh, replace(stand_ins, weights=weights))
    fresh.add_stand_ins(new, replace(stand_ins, weights=weights * with_terms))
    if fresh.sparse is not None:
        # Calibration takes its rows out of the sparse block, which must have that much of them.
        counts = np.minimum(counts, 1) * (stamps >= memory.ids_first_row)
    remembered = replace(stand_ins, weights=weights * counts)
    fresh.sample = _calibration_sample(new, sums, fresh, remembered)
    latest = sums.latest.since(memory.first_row or 0).rows
    fresh.latest = LatestRows(None if latest is None else sums.recoded(new, latest, fresh))
    return fresh, RetainedRows.of_stand_ins(sample, taken_up_at=sums.rows)


def _decay(spec: Spec, sums: Sums, rows: EncodedRows) -> Array | float:
    """What a half-life leaves of each row's weight by now."""
    half_life = spec.settings.half_life
    if half_life is None:
        return 1.0
    if spec.settings.half_life_unit == "rows":
        # Such a model has one shard, so its stamps count its own rows.
        ages = sums.rows - 1.0 - rows.sampling[0].astype(np.float64)
    elif rows.times is not None:
        ages = sums.clock - rows.times
    else:
        return 1.0
    return np.exp2(-np.maximum(ages, 0) / half_life)


def _calibration_sample(
    spec: Spec, sums: Sums, fresh: Sums, remembered: EncodedRows
) -> CalibrationSample:
    """It is kept, unless the generation forgets rows. Then it is drawn from those that remain."""
    if not _forgets(spec.renewal):
        return replace(sums.sample, rows=sums.recoded(spec, sums.sample.rows, fresh))
    ranks = np.log(mix(fresh.row_keys(remembered)))
    rows = replace(remembered, stamps=None, chances=None)
    return fresh.sample.offered(rows, ranks, stratified=spec.settings.calibrates_logistically)


def _forgets(renewal: Renewal) -> bool:
    memory = renewal.generation.memory
    return memory.first_row is not None or memory.id_share < 1
