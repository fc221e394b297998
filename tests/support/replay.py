"""What a shard of a renewed model must hold, worked out from the rows of its partition.

The shard says which rows it sampled, with which chances, and where it took its generation up. The
values of those rows come from the source, and the weights and the sums are computed here.
"""

import numpy as np


def assert_replays(spec, shard, examples):
    """`examples` are the valid rows before the shard's cursor, in order, and all different.

    Returns the weight that each of them has in the sums.
    """
    sums = shard.sums
    assert sums.rows == len(examples), "a shard counts other rows than the source has"
    if not len(examples):
        return np.empty(0)
    encoded = sums.inputs.encode(examples.features)
    targets = spec.loss.encode(examples, sums.classes, sums.inputs.folded)
    places = _places_in_the_source(shard.retained.whole(), encoded, targets)
    weights = _weights(spec.renewal, shard.retained, places, len(examples))
    columns = np.column_stack([spec.design(encoded, sums.imputed), targets])
    tolerances = np.full(columns.shape[1], 1e-9)
    if getattr(spec.layer, "in_float32", False):
        # Its units round differently in other batches.
        tolerances[: spec.hidden] = 1e-6
    _assert_moments(sums.moments, columns, weights, tolerances)
    return weights


def _places_in_the_source(sample, encoded, targets):
    source = np.column_stack([encoded, targets])
    place_of = {row.tobytes(): place for place, row in enumerate(source)}
    assert len(place_of) == len(source), "the test needs rows that all differ"
    sampled = np.column_stack([sample.encoded, sample.targets]).astype(np.float64)
    places = np.array([place_of.get(row.tobytes(), -1) for row in sampled], int)
    assert (places >= 0).all(), "the sample holds a row that the source does not"
    assert len(set(places)) == len(places), "the sample holds a row twice"
    return places


def _weights(renewal, retained, places, rows):
    """Each stand-in counts for the rows that it replaces, and each later row counts once."""
    is_stand_in = np.arange(len(places)) < retained.stand_ins
    assert np.array_equal(is_stand_in, places < retained.taken_up_at), "the stand-ins are misplaced"
    stamps, chances = (values[is_stand_in] for values in retained.whole().sampling)
    generation = renewal.generation
    counts = 1 / chances
    if generation.memory.first_row is not None:
        ages = np.maximum(generation.clock - stamps, 1)
        even_share = renewal.capacity / 2 / (generation.clock - renewal.sampled_from)
        counts *= np.minimum((renewal.recent_rows / ages) ** 2 + even_share, 1)
        counts[stamps < generation.memory.first_row] = 0
    weights = np.zeros(rows)
    weights[places[is_stand_in]] = counts
    weights[retained.taken_up_at :] = 1
    return weights


def _assert_moments(moments, columns, weights, tolerances):
    message = "the sums are not those of the replay"
    assert np.isclose(moments.weight, weights.sum(), rtol=1e-10), f"{message}: their weight"
    if not weights.any():
        return
    mean = np.average(columns, axis=0, weights=weights)
    centred = columns - mean
    spread = centred.T @ (centred * weights[:, None])
    # Each column has its own scale: the network's outputs are far larger than the rest.
    scales = np.sqrt(np.average(columns**2, axis=0, weights=weights)) + 1e-3
    # A unit that is mostly off is small, but is rounded like the sum of order 1 inside it.
    scales = np.where(tolerances > 1e-9, np.maximum(scales, 1), scales)
    assert (np.abs(moments.mean - mean) <= tolerances * scales).all(), f"{message}: their means"
    errors = (moments.spread.gram() - spread) / weights.sum()
    allowed = np.maximum.outer(tolerances, tolerances) * np.outer(scales, scales)
    assert (np.abs(errors) <= allowed).all(), f"{message}: their products"
