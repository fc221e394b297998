"""Finding where a target's real tail ends, so that a mistyped label can be told from it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from online_sqn.features.fence import WILD_ONE_IN, Fence
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.inputs.item import Input
from online_sqn.features.layers.sampling import column_statistics
from online_sqn.features.log_linear import LogLinear, ranges_of
from online_sqn.features.spec import Spec
from online_sqn.model.encoded_rows import EncodedRows
from online_sqn.model.growth.inputs import kept_out
from online_sqn.model.wild_labels import outside_of
from online_sqn.solvers.blas import Array
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.ridge.solution import Penalty, Ridge

_FEWEST_VALUES = 32
_FEWEST_SUSPECTS = 3
_FEWEST_OF_A_SEGMENT = 2
_LEAST_GAP = 5.0
_GAP_IN_TAIL_INDICES = 8.0
"""In a Pareto tail, about one sample in e^this has such a gap between its two largest values."""
_MOST_TAIL_VALUES = 200
_USUAL_SHARE = 0.99
_MOST_FITTED_ROWS = 4096
_MOST_COLUMNS = 256
_BLOCK_ROWS = 8192


def fence_for(spec: Spec, inputs: Inputs, rows: EncodedRows) -> Fence | None:
    """The fence that these rows give, unless the model has to stay exact or they are too few."""
    if spec.settings.task != "regression" or not spec.settings.renews_layer:
        return None
    if not rows.weights.all():
        rows = rows.take(np.flatnonzero(rows.weights))
    targets = rows.targets[:, 0]
    sizes = np.abs(targets)
    if np.count_nonzero(sizes) < _FEWEST_VALUES:
        return None
    median = float(np.median(targets))
    reach = _limit(np.abs(targets - median))
    if reach is None:
        return None
    items, typical = _typical_sizes(spec, inputs, replace(rows, sparse=None))
    blocks = range(0, len(rows), _BLOCK_ROWS)
    logs = np.concatenate([typical.of(rows.encoded[at : at + _BLOCK_ROWS]) for at in blocks])
    margin = math.log(_limit(sizes / np.exp(logs)) or 1)
    largest = replace(
        typical,
        sources=np.arange(len(items)),
        at_centre=typical.at_centre + margin,
        least=typical.least + margin,
        most=typical.most + margin,
    )
    usual_size = float(np.quantile(sizes[sizes > 0], _USUAL_SHARE, method="lower"))
    fence = Fence(median, reach, usual_size, items, largest)
    return replace(fence, exempt=_explaining(inputs, rows, outside_of(fence, inputs, rows)[0]))


def _explaining(inputs: Inputs, rows: EncodedRows, far: NDArray[np.intp]) -> tuple[Input, ...]:
    """The inputs and terms that several of the far rows have, and few of the others."""
    if len(far) < _FEWEST_OF_A_SEGMENT:
        return ()
    items = inputs.items
    among_far = np.count_nonzero(np.nan_to_num(rows.encoded[far]), axis=0)
    among_all = np.count_nonzero(rows.encoded, axis=0) - np.isnan(rows.encoded).sum(axis=0)
    if rows.sparse is not None:
        items += rows.sparse.terms
        is_set = rows.sparse.matrix != 0
        among_far = np.append(among_far, is_set[far].sum(axis=0))
        among_all = np.append(among_all, is_set.sum(axis=0))
    explains = (among_far >= _FEWEST_OF_A_SEGMENT) & (2 * among_far > among_all)
    return tuple(sorted(items[at] for at in np.flatnonzero(explains)))


def _limit(sizes: Array) -> float | None:
    """A size that real values will hardly ever pass. None if too few are above 0 to tell.

    The few largest values are wild if a wide gap parts them from the others. The heavier the tail
    below them, by Hill's estimate of its index, the wider that gap must be.
    """
    descending = np.sort(sizes[sizes > 0])[::-1]
    count = len(descending)
    if count < _FEWEST_VALUES:
        return None
    suspects = _FEWEST_SUSPECTS + count // WILD_ONE_IN
    tail = min(max(count // 10, 10), _MOST_TAIL_VALUES)
    gaps = -np.diff(np.log(descending[: suspects + tail + 1]))
    ranks = np.arange(1, len(gaps) + 1)
    tail_index = float((ranks * gaps)[suspects:].mean())
    wide_gap = min(max(math.log(_LEAST_GAP), _GAP_IN_TAIL_INDICES * tail_index), 100)
    wild = int(ranks[:suspects][gaps[:suspects] > wide_gap].max(initial=0))
    return float(descending[wild] * math.exp(wide_gap))


def _typical_sizes(
    spec: Spec, inputs: Inputs, rows: EncodedRows
) -> tuple[tuple[Input, ...], LogLinear]:
    """A ridge fit to the logarithms of the labels' sizes, which a wild one hardly moves."""
    nonzero = np.flatnonzero(rows.targets[:, 0])
    rows = rows.take(nonzero[:: len(nonzero) // _MOST_FITTED_ROWS + 1])
    # By hash, so that the order in which columns have appeared does not matter.
    by_hash = np.argsort(inputs.hashes)
    sources = by_hash[~kept_out(spec, inputs, rows)[by_hash]]
    filled = np.count_nonzero(rows.encoded[:, sources], axis=0)
    fullest = np.argsort(-filled, kind="stable")[:_MOST_COLUMNS]
    sources = sources[fullest[filled[fullest] > 0]]

    columns = rows.encoded[:, sources].astype(np.float64)
    centre, _ = column_statistics(columns)
    logs = np.log(np.abs(rows.targets[:, 0]))
    # A label near 0 says nothing more about the size of others.
    logs = np.maximum(logs, np.quantile(logs, 1 - _USUAL_SHARE))
    moments = Moments.empty(len(sources) + 1, "gram")
    moments.add_rows(np.column_stack([np.nan_to_num(columns - centre), logs]), np.ones(len(rows)))
    ridge = Ridge(moments, Penalty(None, inputs.is_number[sources]))
    low, high = ranges_of(columns, centre)
    typical = LogLinear(
        sources=sources,
        units=np.empty(0, np.int64),
        centre=centre,
        low=low,
        high=high,
        weights=ridge.x[:, 0],
        at_centre=float(logs.mean()),
        least=float(logs.min()),
        most=float(logs.max()),
    )
    return tuple(inputs.items[at] for at in sources), typical
