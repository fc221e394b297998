"""From the JSON tree of an older format to the present one, a format at a time."""

from collections.abc import Callable
from typing import Any


def _from_format_1(tree: Any, kind: str) -> None:
    state: Any = {"shard": tree, "model": tree.get("model")}.get(kind)
    tuning = state and state.pop("tuning")
    for record in filter(None, (tuning, tree.get("predictor"))):
        # An adaptive regression stored one too, which it never used.
        sharpness, is_regression = record.pop("sharpness"), record.get("classes") == []
        record["calibration"] = {"inverse_temperature": 1.0 if is_regression else sharpness}
    if state:
        iterate, adapter = state.pop("iterate"), state.pop("adapter")
        learner = iterate or {"tuning": tuning, "adapter": adapter}
        name = "recurrence" if iterate else "adaptive" if adapter else "exact"
        state["learner"] = learner | {"type": name}
    holders = (tree.get("model"), tree.get("predictor"))
    for spec in [tree] if kind == "spec" else [holder["spec"] for holder in holders if holder]:
        spec["settings"]["calibration"] = "temperature"
        if spec["layer"]:
            spec["layer"]["type"], spec["generation"] = "random", 1
    if kind == "model" and state["held"]:
        drawn_from = (1 << state["sums"]["rows"].bit_length()) // 2
        state["held"] = {"parts": [state["held"]]}
        state["spec"] |= {"provisional": True, "revised_at": drawn_from, "layer_rows": drawn_from}


_MIGRATIONS: list[Callable[[Any, str], None]] = [_from_format_1]


def migrated(tree: Any, kind: str, stored_format: int) -> Any:
    for migrate in _MIGRATIONS[stored_format - 1 :]:
        migrate(tree, kind)
    return tree
