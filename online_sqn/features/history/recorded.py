"""A row's history values as text, which a server records with the row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import msgspec
import numpy as np

from online_sqn import limits
from online_sqn.features.history.plan import HistoryPlan
from online_sqn.features.history.values import Placed, Values, names_of


class Recorded(msgspec.Struct, gc=False):
    plan: str
    """A digest, since after a refit the values may be those of other keys."""
    outputs: tuple[str, ...]
    values: bytes
    """Little-endian float32, which JSON holds as base64."""


def recorded(plan: HistoryPlan, values: Values) -> list[Recorded]:
    rows = values.matrix().astype("<f4")
    return [Recorded(plan.digest, values.outputs, row.tobytes()) for row in rows]


def read_recorded(plan: HistoryPlan, rows: Sequence[Recorded | None]) -> list[Placed]:
    """The values of the rows that have usable ones. Any producer may have written them."""
    groups: defaultdict[tuple[str, ...], dict[int, bytes]] = defaultdict(dict)
    for row, found in enumerate(rows):
        if found is not None and found.plan == plan.digest and _is_whole(plan, found):
            groups[found.outputs][row] = found.values
    parts = []
    for outputs, by_row in groups.items():
        matrix = np.frombuffer(b"".join(by_row.values()), "<f4").reshape(len(by_row), -1)
        shapes = Values.zeros(plan, len(by_row), outputs)
        counts, means = np.hsplit(matrix, [shapes.counts[0].size])
        values = Values(
            outputs, counts.reshape(shapes.counts.shape), means.reshape(shapes.means.shape)
        )
        usable = np.flatnonzero(~np.isinf(matrix).any(axis=1))
        parts.append((np.array(list(by_row))[usable], values.take(usable)))
    return parts


def _is_whole(plan: HistoryPlan, found: Recorded) -> bool:
    outputs = found.outputs
    if plan.base_class is None and outputs not in ((), ("",)):
        return False
    if len(outputs) > limits.HISTORY_CLASSES or len(set(outputs)) < len(outputs):
        return False
    return len(found.values) == 4 * len(names_of(plan, outputs))
