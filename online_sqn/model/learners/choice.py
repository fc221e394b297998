"""Which learner a model's settings ask for."""

from online_sqn.features.settings import Settings
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.learners.recurrence import RecurrenceLearner


def learner_for(settings: Settings) -> type[Learner]:
    if settings.recurrence:
        return RecurrenceLearner
    if settings.adapt:
        return AdaptiveLearner
    return ExactLearner


def new_learner(settings: Settings) -> Learner:
    return learner_for(settings)()


def order_dependence(settings: Settings) -> str | None:
    """Why such a model needs all its rows in one order, and so one shard. None if it does not."""
    return learner_for(settings).order_dependence(settings)
