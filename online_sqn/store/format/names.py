"""The names that records have in files. Renaming a Python attribute only adds a line here."""

from online_sqn.features.layers.learned_layer import LearnedLayer
from online_sqn.features.layers.random_layer import RandomLayer
from online_sqn.model.learners.adaptive import AdaptiveLearner
from online_sqn.model.learners.drift_correction import Correction
from online_sqn.model.learners.exact import ExactLearner
from online_sqn.model.learners.recurrence import RecurrenceLearner
from online_sqn.model.model import Model
from online_sqn.model.predictor import Predictor
from online_sqn.model.sums import Sums

STORED_NAMES: dict[type, dict[str, str]] = {
    Correction: {"indices": "places"},
    Model: {"retained": "held"},
    Predictor: {"imputed": "fill"},
    Sums: {"imputed": "fill"},
}
"""Fields that are stored under another name than their attribute's."""

TYPE_NAMES: dict[type, str] = {
    RandomLayer: "random",
    LearnedLayer: "learned",
    ExactLearner: "exact",
    AdaptiveLearner: "adaptive",
    RecurrenceLearner: "recurrence",
}
"""For the fields that can hold one of several kinds of record."""
