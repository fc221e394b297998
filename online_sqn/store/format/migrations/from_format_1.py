"""From format 1 to format 2."""

from typing import Any

from online_sqn.store.format.migrations.parts import learning_state, runs_recurrence, specs


def migrate(tree: Any, kind: str) -> None:
    state = learning_state(tree, kind)
    if state:
        _keep_input_rules(state["sums"]["inputs"])
        _gather_learner(state)
    predictor = tree.get("predictor")
    if predictor:
        _keep_input_rules(predictor["inputs"])
        _keep_temperature(predictor)
    for spec in specs(tree, kind):
        _migrate_spec(spec)
    if kind == "model" and state["held"]:
        _keep_retained_rows(state)


def _keep_input_rules(inputs: Any) -> None:
    """Format 1 put a column's many values in hash buckets, and did not note complete columns."""
    inputs["has_sparse_block"] = False
    inputs["folds_case"] = False
    inputs["complete"] = []


def _keep_temperature(record: Any) -> None:
    sharpness = record.pop("sharpness")
    # An adaptive regression stored one too, which it never used.
    is_regression = record.get("classes") == []
    record["calibration"] = {"inverse_temperature": 1.0 if is_regression else sharpness}


def _gather_learner(state: Any) -> None:
    """Format 1 kept each learner's state in a field of its own."""
    iterate = state.pop("iterate")
    adapter = state.pop("adapter")
    tuning = state.pop("tuning")
    if tuning:
        _keep_temperature(tuning)
    if iterate:
        state["learner"] = {"type": "recurrence", **iterate}
    elif adapter:
        state["learner"] = {"type": "adaptive", "tuning": tuning, "adapter": adapter}
    elif "spec" in state:
        state["learner"] = _learner_without_state(state["spec"]["settings"], tuning)
    else:
        # A shard does not have the settings, which alone tell what its learner is.
        state["learner"] = None


def _learner_without_state(settings: Any, tuning: Any) -> Any:
    """An adaptive model had no adapter before its second row, nor a recurrence before its first."""
    if runs_recurrence(settings):
        return {"type": "recurrence"}
    if settings["adapt"]:
        return {"type": "adaptive"}
    return {"type": "exact", "tuning": tuning}


def _migrate_spec(spec: Any) -> None:
    spec["settings"]["calibration"] = "temperature"
    spec["schema"]["yearly"] = False
    _keep_input_rules(spec["inputs"])
    if spec["layer"]:
        spec["layer"]["type"] = "random"
        spec["generation"] = 1


def _keep_retained_rows(model: Any) -> None:
    """An estimator drew its layer again at each power of two."""
    drawn_from = (1 << model["sums"]["rows"].bit_length()) // 2
    model["held"] = {"parts": [model["held"]]}
    model["spec"] |= {"provisional": True, "revised_at": drawn_from, "layer_rows": drawn_from}
