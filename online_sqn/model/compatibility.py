"""Which models add up, and the reason when two do not."""

from online_sqn.errors import MergeError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import Schema
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec

# The penalty is not here: it is applied after the fact.
_MUST_MATCH = (
    "task",
    "hidden",
    "activation",
    "seed",
    "precision",
    "half_life",
    "half_life_unit",
)


def check_mergeable(ours: Spec, theirs: Spec, both_warmed_up: bool) -> None:
    for spec in (ours, theirs):
        if spec.settings.uses_recurrence or spec.settings.adapt:
            raise MergeError(
                f"Cannot merge a model that uses {spec.settings.order_dependence}: "
                "its state depends on the order of the rows."
            )
    check_same_features(ours, theirs, both_warmed_up)


def check_same_features(ours: Spec, theirs: Spec, both_warmed_up: bool) -> None:
    for name in _MUST_MATCH:
        own, other = getattr(ours.settings, name), getattr(theirs.settings, name)
        if own != other and (ours.settings.hidden or name != "seed"):
            raise MergeError(f"Cannot merge models whose {name} differs: {own!r} and {other!r}.")
    if ours.loss != theirs.loss:
        names = ours.loss.name, theirs.loss.name
        raise MergeError("Cannot merge models whose loss differs: {!r} and {!r}.".format(*names))
    kinds = ours.settings.layer, theirs.settings.layer
    if kinds[0] != kinds[1] and "paper" in kinds:
        raise MergeError("Cannot merge models whose layer differs: {!r} and {!r}.".format(*kinds))
    for name, column in ours.schema.columns.items():
        if column != (other := theirs.schema.columns.get(name, column)):
            raise MergeError(
                f'Cannot merge: column "{clip(name)}" is read as {" ".join(column).strip()} in '
                f"one model and as {' '.join(other).strip()} in the other."
            )
    if both_warmed_up and ours.layer is not None and theirs.layer is not None:
        shared = len(ours.layer.centre)
        same_inputs = ours.inputs.items[:shared] == theirs.inputs.items[:shared]
        if not (same_inputs and ours.layer.same_as(theirs.layer)):
            raise MergeError(
                "Cannot merge: the models made different hidden layers from their own rows. "
                "Call warm_up on each with the same sample before either learns."
            )


def check_same_reading(
    ours: Inputs, theirs: Inputs, our_schema: Schema, their_schema: Schema
) -> None:
    """A model from format 1 merges with a new one unless their rules differ for its columns."""
    both = ours, theirs
    overflows = any(i.is_sparse or any(item.role == "bucket" for item in i.items) for i in both)
    has_dates = any(
        c.kind == "time" and c.style not in ("clock", "duration")
        for c in (*our_schema.columns.values(), *their_schema.columns.values())
    )
    if ours.has_sparse_block != theirs.has_sparse_block and overflows:
        what = "a column with very many values"
    elif our_schema.yearly != their_schema.yearly and has_dates:
        what = "dates"
    else:
        return
    raise MergeError(
        f"Cannot merge: one model is from format 1, and reads {what} in another way. "
        "Have it learn the other's rows, or learn all of them in a new model."
    )
