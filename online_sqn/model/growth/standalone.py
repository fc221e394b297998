"""Growing the layer of a model that is on its own, as an estimator's is.

A layer is made only when it is needed: for a prediction, or because the model may retain no more
rows. A store's workers have to agree on theirs, which is the job of `pipeline.state.revisions`.
"""

from __future__ import annotations

from online_sqn.features.examples import Examples
from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.model.growth.candidates import drawn_spec, revised_spec
from online_sqn.model.growth.schedule import batch_step, most_rows, stream_step
from online_sqn.model.model import Model


def learn(model: Model, examples: Examples) -> None:
    """`Model.learn`, which never retains more rows than the last layer needs."""
    model.make_room(examples)
    if model.retained is not None and model.spec.layer is None and len(examples):
        # Without any layer, each pixel of an image would be a column of the sums.
        model.learn_known(first := examples.take(slice(WARM_UP_ROWS)))
        examples = examples.take(slice(len(first), None))
        finish_if_full(model)
        if model.retained is not None:
            model.become(drawn_spec(model, model.retained.whole().take(slice(WARM_UP_ROWS))))
    if model.retained is not None:
        room = max(most_rows(model) - len(model.retained), 0)
        model.learn_known(examples.take(slice(room)))
        examples = examples.take(slice(room, None))
        finish_if_full(model)
    model.learn_known(examples)


def finish_if_full(model: Model) -> None:
    if model.retained is not None and len(model.retained) >= most_rows(model):
        grow(model)


def grow(model: Model, *, streaming: bool = False) -> bool:
    """Make a new layer if one is due. Returns whether the model has changed."""
    if model.retained is None:
        return False
    count = (stream_step if streaming else batch_step)(model, len(model.retained))
    is_full = count >= most_rows(model)
    if count <= model.spec.revised_at and not is_full:
        return False
    rows = model.retained.whole().take(slice(count))
    model.become(revised_spec(model, rows, defended=streaming, in_order=streaming))
    return True
