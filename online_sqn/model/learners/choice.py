"""Which learner a model's settings ask for."""

from online_sqn.features.settings import Settings
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.learners.base import Learner
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.learners.recurrence import RecurrenceLearner


def new_learner(settings: Settings) -> Learner:
    if settings.uses_recurrence:
        return RecurrenceLearner()
    if settings.adapt:
        return AdaptiveLearner()
    return ExactLearner()
