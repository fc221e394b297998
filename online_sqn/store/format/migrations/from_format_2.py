"""From format 2 to format 3."""

import json
import re
from typing import Any

from online_sqn.store.format.migrations.parts import learning_state, runs_recurrence, specs

_JOIN_MARK = "join:"
_MONGODB_WRAPPER = re.compile(r"\.\$(?:number(?:Int|Long|Double|Decimal)|oid)$")


def migrate(tree: Any, kind: str) -> None:
    state = learning_state(tree, kind)
    if state and state["learner"] and state["learner"]["type"] == "adaptive":
        _wrap_exact_learner(state["learner"])
        state["learner"]["trials"] = None
        _read_missing_as_zero(state["learner"].get("blend"))
    if state:
        # The signs of the targets were not recorded.
        state["sums"]["totals"] = {"has_negative": True}
    if kind == "shard":
        tree["states"] = _take_join_states(tree["cursors"])
    if kind == "snapshot":
        for entry in tree["shards"].values():
            _take_join_states(entry["cursors"])
            # Record times were not kept, but no row is later than the version that holds it.
            entry["latest_time"] = tree["created"]
    if tree.get("predictor"):
        _read_missing_as_zero(tree["predictor"].get("blend"))
        _gather_adjustment(tree["predictor"])
    # A saved estimator lists its columns only in its predictor's spec.
    columns = [name for spec in specs(tree, kind) for name in spec["schema"]["columns"]]
    for spec in specs(tree, kind):
        _regroup_spec(spec)
        spec["schema"]["aliases"] = _mongodb_aliases(columns)
        spec["finds_copies"] = False
        spec["fits_spread"] = False
        spec["samples_for_profile"] = False
        spec["schema"]["limits_trends"] = False
        spec["schema"]["reads_as_format_2"] = True
        _keep_final_layer(spec)
        _keep_squared_loss(spec)
        # Format 2 kept the rules of format 1 for such a model, and knew it by this field.
        if not spec["schema"]["yearly"]:
            _keep_rules_of_format_1(spec)


def _take_join_states(cursors: Any) -> Any:
    """Take the join's states out of the cursors' marks, and return them as a shard has them."""
    states = {}
    for partition, cursor in cursors.items():
        if not cursor.get("mark", "").startswith(_JOIN_MARK):
            continue
        inputs = json.loads(cursor.pop("mark").removeprefix(_JOIN_MARK))
        cursor["sources"] = [
            {"partition": each["partition"], "read": each["read"], "replay": each["replay"][0]}
            for each in inputs
        ]
        states[partition] = {"join": {"record": {"inputs": inputs}, "arrays": {}}}
    return states


def _wrap_exact_learner(adaptive: Any) -> None:
    adaptive["inner"] = {"type": "exact", "tuning": adaptive.pop("tuning", None)}


def _read_missing_as_zero(blend: Any) -> None:
    if blend:
        blend["skips_missing"] = False


def _gather_adjustment(predictor: Any) -> None:
    adjustment = {name: predictor.pop(name, None) for name in ("correction", "blend")}
    predictor["adjustment"] = adjustment if any(adjustment.values()) else None


def _regroup_spec(spec: Any) -> None:
    """A tree that comes from format 1 lacks most of these fields."""
    # It was both a row count and the counter in shards' file names.
    revised_at = spec.pop("revised_at", 0)
    spec["revision"] = {"number": revised_at, "id": spec.pop("revision", "")}
    spec["layer_state"] = {
        "is_final": not spec.pop("provisional", False),
        "generation": spec.pop("generation", 0),
        "rows": spec.pop("layer_rows", 0),
        "tried_rows": revised_at,
        "previewed_rows": spec.pop("previewed_rows", 0),
    }
    spec["schema"]["adds_columns"] = spec.pop("adds_columns", False)
    spec["schema"]["undecided"] = spec.pop("undecided", [])


def _mongodb_aliases(columns: list[str]) -> dict[str, str]:
    """Format 1 learned {"qty": {"$numberLong": "7"}} as "qty.$numberLong". It is now "qty"."""
    wrapped = filter(_MONGODB_WRAPPER.search, columns)
    return {name: _MONGODB_WRAPPER.sub("", name) for name in wrapped}


def _keep_final_layer(spec: Any) -> None:
    """The layer "auto" stood for "learned", and now stands for "renewed"."""
    settings = spec["settings"]
    spec["old_defaults"] = []
    if settings["layer"] == "auto" and settings["hidden"] and not runs_recurrence(settings):
        settings["layer"] = "learned"
        spec["old_defaults"].append("layer")


def _keep_squared_loss(spec: Any) -> None:
    """There was no other, and the loss "auto" would choose one and bound the predictions."""
    settings = spec["settings"]
    if settings["task"] == "regression" and settings["hidden"]:
        settings["loss"] = "squared"
        spec["old_defaults"].append("loss")


def _keep_rules_of_format_1(spec: Any) -> None:
    spec["schema"]["reads_quoted_numbers"] = False
    spec["old_defaults"].append("keep_case")
    if spec["settings"]["layer"] == "sampled":
        spec["old_defaults"].append("layer")
