"""Deciding whether a column whose first values all differed is a key or an identifier."""

from __future__ import annotations

import logging
from dataclasses import replace

from online_sqn.features.columns.faults import clip
from online_sqn.features.inputs.dense import SparseKind
from online_sqn.features.spec import Spec
from online_sqn.model.copies import as_evidence
from online_sqn.model.growth.budget import MOST_TRAINING_ROWS
from online_sqn.model.solution import identifiers
from online_sqn.pipeline.setup.columns import IDENTIFIER_NOTICE, LEFT_OUT
from online_sqn.pipeline.state.owned_shards import OwnedShards, until_not_overtaken

log = logging.getLogger(__name__)


def without_identifiers(owned: OwnedShards) -> Spec | None:
    """The spec with its undecided columns settled. None until there are enough rows to tell."""
    if not owned.spec.schema.undecided or owned.rows < MOST_TRAINING_ROWS:
        return None
    model = until_not_overtaken(owned.merged)
    spec = model.spec
    names = sorted(identifiers(spec, as_evidence(model.sums)))
    for name in names:
        log.warning(IDENTIFIER_NOTICE, clip(name))
    columns = spec.schema.columns | dict.fromkeys(names, LEFT_OUT)
    dropped: dict[str, SparseKind] = dict.fromkeys(names, "dropped")
    return replace(
        spec,
        schema=replace(spec.schema, columns=columns, undecided=()),
        inputs=replace(spec.inputs, sparse_columns=spec.inputs.sparse_columns | dropped),
    )
