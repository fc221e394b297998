"""Which models add up, and the reason when two do not."""

from online_sqn.errors import MergeError
from online_sqn.features.columns.schema import clip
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
