"""The four estimators with scikit-learn's interface. Each wraps the River one of the same name."""

from online_sqn.errors import MissingExtraError

try:
    # This name came with the oldest release that we support.
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise MissingExtraError.of("online_sqn.sklearn", "sklearn") from error

from online_sqn.sklearn.estimators import ELMClassifier, ELMRegressor, SQNClassifier, SQNRegressor

__all__ = ["ELMClassifier", "ELMRegressor", "SQNClassifier", "SQNRegressor"]
