"""Growing the layer of a model that is on its own, as an estimator's is.

A store's workers have to agree on their layer, which is the job of `pipeline.state.revisions`.
"""

from __future__ import annotations

from online_sqn.features.examples import Examples
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.growth import policy
from online_sqn.model.growth.candidates import sampled_spec, spec_with_best_layer
from online_sqn.model.growth.situation import Occasion
from online_sqn.model.model import Model


def learn(model: Model, examples: Examples) -> None:
    """`Model.learn`, which stops to make each layer that falls due among these rows."""
    model.make_room(examples)
    if model.spec.layer is None and not model.spec.layer_state.is_final and len(examples):
        examples = _learn_with_a_first_layer(model, examples)
    while True:
        turn = policy.next_turn(model, Occasion.LEARNING, model.sums.rows)
        if turn is None:
            model.learn_known(examples)
            return
        room = max(turn - model.sums.rows, 0)
        model.learn_known(examples.take(slice(room)))
        examples = examples.take(slice(room, None))
        grow(model, Occasion.LEARNING)
        if not len(examples):
            return


def grow(model: Model, occasion: Occasion) -> bool:
    """Make a new layer if one is due. Returns whether the model has changed."""
    count = policy.rows_due(model, occasion, model.sums.rows)
    if not count:
        return False
    rows = model.retained_rows().take(slice(count))
    is_streaming = occasion.is_streaming
    model.become(spec_with_best_layer(model, rows, defended=is_streaming, in_order=is_streaming))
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
