"""Growing the layer of a model that is on its own, as an estimator's is.

A store's workers have to agree on their layer, which is the job of `pipeline.state.revisions`.
"""

from __future__ import annotations

from online_sqn.features.examples import Examples
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.growth import policy
from online_sqn.model.growth.candidates import quietly, sampled_spec, spec_with_best_layer
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model
from online_sqn.model.renewal.alarm import check
from online_sqn.model.renewal.contest import spec_after_contest


def learn(model: Model, examples: Examples) -> None:
    """`Model.learn`, which stops to make each layer that falls due among these rows."""
    turn = policy.next_turn(model, Occasion.LEARNING, model.sums.rows)
    if model.spec.layer_state.renewal and turn and model.sums.rows + len(examples) > turn:
        # A generation must not know of inputs that only later rows of the batch bring.
        model.check_room(examples)
    else:
        model.make_room(examples)
    lacks_layer = model.spec.settings.hidden and model.spec.layer is None
    if lacks_layer and model.spec.layer_state.is_young and len(examples):
        examples = _learn_with_a_first_layer(model, examples)
    while len(examples):
        turn = policy.next_turn(model, Occasion.LEARNING, model.sums.rows)
        room = len(examples) if turn is None else max(turn - model.sums.rows, 0)
        part = examples.take(slice(room))
        if model.spec.layer_state.renewal:
            model.make_room(part)
        model.learn_known(part)
        examples = examples.take(slice(room, None))
        grow(model, Occasion.LEARNING)


def grow(model: Model, occasion: Occasion) -> bool:
    """Make a new layer if one is due. Returns whether the model has changed."""
    if model.spec.layer_state.renewal:
        return occasion is not Occasion.ASKED and _renew(model, occasion)
    count = policy.rows_due(model, occasion, model.sums.rows)
    if not count:
        return False
    rows = model.retained_rows().take(slice(count))
    is_streaming = occasion.is_streaming
    model.become(spec_with_best_layer(model, rows, defended=is_streaming, in_order=is_streaming))
    return True


def _renew(model: Model, occasion: Occasion) -> bool:
    clock = model.sums.rows
    alarmed = check(model.spec.renewal, [model], clock)
    if not policy.rows_due(model, occasion, clock, has_drifted=alarmed):
        return False
    model.follow(
        spec_after_contest(model.spec, [model], clock, alarmed=alarmed, on_progress=quietly)
    )
    return True


def _learn_with_a_first_layer(model: Model, examples: Examples) -> Examples:
    """Learn the first rows, and sample a layer from them. Returns the other rows.

    Without any layer, each pixel of an image would be a column of the sums.
    """
    first = examples.take(slice(WARM_UP_ROWS))
    model.learn_known(first)
    if not grow(model, Occasion.LEARNING):
        model.become(sampled_spec(model, model.retained_rows().take(slice(WARM_UP_ROWS))))
    return examples.take(slice(len(first), None))
