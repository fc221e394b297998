"""Which of the user's columns each input comes from."""

from __future__ import annotations

from online_sqn.features.history.values import PREFIX
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec

WHOLE_STREAM = f"{PREFIX}all rows"


def source_of(spec: Spec, feature: str) -> str:
    """A time's waves come from its column, and a key's history from that key."""
    columns = spec.schema.columns
    if feature in columns:
        return feature
    if spec.history is not None and feature.startswith(PREFIX):
        for key in spec.history.key_names:
            if feature.startswith(f"{PREFIX}{key}: "):
                return key
        return WHOLE_STREAM
    parent = feature.rpartition(".")[0]
    is_of_a_time = parent in columns and columns[parent].kind == "time"
    return parent if is_of_a_time else feature


def sources_of(spec: Spec, inputs: Inputs) -> tuple[str, ...]:
    """All that the model reads, except for sparse numbers, which are too many to list."""
    features = dict.fromkeys(item.column for item in inputs.items)
    sparse = (name for name, kind in inputs.sparse_columns.items() if kind != "dropped")
    return tuple(dict.fromkeys(source_of(spec, name) for name in (*features, *sparse)))
