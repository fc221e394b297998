"""Finding the records inside a file's tree."""

from typing import Any


def learning_state(tree: Any, kind: str) -> Any:
    """The record that has the sums and the learner, or None if the file has none."""
    if kind == "shard":
        return tree
    return tree.get("model")


def specs(tree: Any, kind: str) -> list[Any]:
    if kind == "spec":
        return [tree]
    holders = (tree.get("model"), tree.get("predictor"))
    return [holder["spec"] for holder in holders if holder]


def runs_recurrence(settings: Any) -> bool:
    found = [settings[name] for name in ("method", "step", "lambda2", "cap")]
    return found != ["sqn", 1, 0, None]
