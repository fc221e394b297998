"""Where a schema's columns are in a batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_sqn.batch import Batch


class Match(NamedTuple):
    """How a batch's columns line up with a schema's. Batches with the same columns share one."""

    sources: dict[str, str]
    """For each column of the schema that the batch has, the batch's name for it."""
    unknown: tuple[str, ...]
    """The batch's columns that the schema does not know."""
    plain: tuple[str, ...]
    """Columns that hold only numbers and need no conversion."""
    plain_indices: slice | list[int]
    """Where those are among the batch's names."""
    others: tuple[str, ...]
    """The used columns that need conversion."""
    used_indices: list[int] | None
    """Where the used columns are among the batch's names, or None if one is never absent."""
    lacking: bool = False
    """Whether the batch lacks one of the schema's usual columns."""

    @classmethod
    def of(
        cls,
        batch: Batch,
        kinds: Mapping[str, str],
        sources: dict[str, str],
        unknown: tuple[str, ...],
    ) -> Match:
        """Locate the used columns in the batch. `kinds` has each one's kind, in their order."""
        index = {name: at for at, name in enumerate(batch.names)}
        plain: dict[str, int] = {}
        others = []
        used_indices = []
        for name, kind in kinds.items():
            source = sources.get(name)
            if source is None:
                if kind == "time":  # An absent time has inputs too, which are missing.
                    others.append(name)
                continue
            used_indices.append(index.get(source, -1))
            if kind in ("number", "mixed") and source not in batch.texts:
                plain[name] = index[source]
            else:
                others.append(name)
        # A column that is not among the batch's names has only texts, and every row has it.
        can_all_be_absent = bool(kinds) and -1 not in used_indices
        return cls(
            sources=sources,
            unknown=unknown,
            plain=tuple(plain),
            plain_indices=_as_slice(list(plain.values())),
            others=tuple(others),
            used_indices=used_indices if can_all_be_absent else None,
        )

    def plain_numbers(self, batch: Batch) -> NDArray[Any]:
        """Rows × plain columns, with 0 for an absent cell."""
        numbers = batch.numbers[:, self.plain_indices]
        if batch.absent is None:
            return numbers
        return np.where(batch.absent[:, self.plain_indices], 0, numbers)

    def absent_cells(self, batch: Batch, names: tuple[str, ...]) -> NDArray[np.bool_] | None:
        """Rows × `names`, which are the schema's: true where the row lacked that column."""
        if batch.absent is None:
            return None
        index = {name: at for at, name in enumerate(batch.names)}
        indices = np.array([index.get(self.sources.get(name, ""), -1) for name in names], np.intp)
        absent: NDArray[np.bool_] = batch.absent[:, indices] & (indices >= 0)
        return absent


def _as_slice(indices: list[int]) -> slice | list[int]:
    """The indices as a slice if they are consecutive, since a slice selects without copying."""
    start = indices[0] if indices else 0
    stop = start + len(indices)
    return slice(start, stop) if indices == list(range(start, stop)) else indices
