"""Which models add up, and the reason when two do not."""

from dataclasses import fields

from online_sqn.errors import MergeError
from online_sqn.features.columns.faults import clip
from online_sqn.features.columns.schema import Schema
from online_sqn.features.history.plan import HistoryPlan
from online_sqn.features.inputs.dense import Inputs
from online_sqn.features.spec import Spec
from online_sqn.model.learners.choice import learner_for

# The penalty is not here: it is applied after the fact.
_MUST_MATCH = (
    "task",
    "hidden",
    "activation",
    "seed",
    "precision",
    "half_life",
    "half_life_unit",
    "history_by",
)


def check_mergeable(ours: Spec, theirs: Spec, both_warmed_up: bool) -> None:
    """Raise unless models of these specs can merge."""
    for spec in (ours, theirs):
        learner = learner_for(spec.settings)
        if not learner.merges:
            raise MergeError(
                f"Cannot merge a model that uses {learner.order_dependence(spec.settings)}: "
                "its state depends on the order of the rows."
            )
    check_same_features(ours, theirs, both_warmed_up)


def check_same_features(ours: Spec, theirs: Spec, both_warmed_up: bool) -> None:
    """Raise unless the sums of these specs mean the same. Only final layers have to agree."""
    has_other_layer = both_warmed_up and not _have_same_layer(ours, theirs)
    # With its own layer, each model has also chosen its own loss, which is then not the cause.
    _check_same_settings(ours, theirs, with_loss=not has_other_layer)
    _check_same_columns(ours.schema, theirs.schema)
    if has_other_layer:
        raise MergeError(
            "Cannot merge: the models made different hidden layers from their own rows. "
            "Call warm_up on each with the same sample before either learns."
        )
    if both_warmed_up and not have_same_offset(ours, theirs):
        raise MergeError(
            f'Cannot merge: with the loss "{ours.loss.name}", each model has started its Newton '
            "step from a fit to its own first rows. Have one learn the other's rows, or let "
            "learn or Spark share the work."
        )


def have_same_offset(ours: Spec, theirs: Spec) -> bool:
    if ours.offset is None or theirs.offset is None:
        return ours.offset is theirs.offset
    return ours.offset.same_as(theirs.offset)


def check_same_reading(
    ours: Inputs, theirs: Inputs, our_schema: Schema, their_schema: Schema
) -> None:
    """Raise if one model has format 1's rules, and those read its columns in another way."""
    has_crowded_column = _has_crowded_column(ours) or _has_crowded_column(theirs)
    has_dates = _has_dates(our_schema) or _has_dates(their_schema)
    if ours.has_sparse_block != theirs.has_sparse_block and has_crowded_column:
        what = "a column with very many values"
    elif our_schema.yearly != their_schema.yearly and has_dates:
        what = "dates"
    else:
        return
    raise MergeError(
        f"Cannot merge: one model is from format 1, and reads {what} in another way. "
        "Have it learn the other's rows, or learn all of them in a new model."
    )


def _check_same_settings(ours: Spec, theirs: Spec, *, with_loss: bool) -> None:
    for name in _MUST_MATCH:
        if name != "seed" or ours.settings.hidden:
            _require_same(name, getattr(ours.settings, name), getattr(theirs.settings, name))
    # A young model's rows are summed again, so it can take whichever loss the other has.
    can_follow = (
        spec.settings.chooses_loss and spec.layer_state.is_young for spec in (ours, theirs)
    )
    if with_loss and not any(can_follow):
        _require_same("loss", ours.loss.name, theirs.loss.name)
    if ours.history and theirs.history:
        _check_same_history(ours.history, theirs.history)
    if "paper" in (ours.settings.layer, theirs.settings.layer):
        _require_same("layer", ours.settings.layer, theirs.settings.layer)


def _check_same_history(ours: HistoryPlan, theirs: HistoryPlan) -> None:
    if ours.base_class != theirs.base_class:
        raise MergeError(
            f'Cannot merge: the models first met the classes "{clip(ours.base_class or "")}" and '
            f'"{clip(theirs.base_class or "")}", and a history is measured from the first class. '
            "Have each begin with a row of the same class."
        )
    for part in fields(ours):
        _require_same(
            f"history's {part.name}", getattr(ours, part.name), getattr(theirs, part.name)
        )


def _require_same(name: str, own: object, other: object) -> None:
    if own != other:
        raise MergeError(f"Cannot merge models whose {name} differs: {own!r} and {other!r}.")


def _check_same_columns(ours: Schema, theirs: Schema) -> None:
    for name, column in ours.columns.items():
        other = theirs.columns.get(name, column)
        if column != other:
            raise MergeError(
                f'Cannot merge: column "{clip(name)}" is read as {" ".join(column).strip()} in '
                f"one model and as {' '.join(other).strip()} in the other."
            )
        clocks = {ours.zones.get(name, "utc"), theirs.zones.get(name, "utc")}
        if name in theirs.columns and clocks == {"utc", "local"}:
            raise MergeError(
                f'Cannot merge: column "{clip(name)}" gives the hour in UTC in one model, and the '
                "local hour in the other."
            )


def _have_same_layer(ours: Spec, theirs: Spec) -> bool:
    if ours.layer is None or theirs.layer is None:
        return True
    read = len(ours.layer.centre)
    has_same_inputs = ours.inputs.items[:read] == theirs.inputs.items[:read]
    return has_same_inputs and ours.layer.same_as(theirs.layer)


def _has_crowded_column(inputs: Inputs) -> bool:
    return inputs.is_sparse or any(item.role == "bucket" for item in inputs.items)


def _has_dates(schema: Schema) -> bool:
    styles = {column.style for column in schema.columns.values() if column.kind == "time"}
    return bool(styles - {"clock", "duration"})
