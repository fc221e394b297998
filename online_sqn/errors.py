"""Every error that a user can cause, and the one warning."""


class OnlineSQNError(Exception):
    """The base of all errors that online-sqn raises on purpose."""


class OptionError(OnlineSQNError, ValueError):
    """An option is invalid, or contradicts the data or the store."""


class DataError(OnlineSQNError, ValueError):
    """Input cannot be read or learned. The model is as it was before the call."""


class LimitError(DataError):
    """Input is past one of the documented limits."""


class MergeError(OnlineSQNError, ValueError):
    """Two states do not add up to one."""


class DivergenceError(OnlineSQNError, ArithmeticError):
    """An iteration has run off to infinity."""


class SourceError(OnlineSQNError):
    """A file, broker, topic or registry cannot be reached, or has lost rows."""


class StoreError(OnlineSQNError):
    """A store or a saved model cannot be read or written."""


class CorruptError(StoreError):
    """A stored file is truncated or fails its checksum."""


class MissingExtraError(OnlineSQNError, ImportError):
    """A feature needs a package that is not installed."""

    @classmethod
    def of(cls, feature: str, extra: str) -> "MissingExtraError":
        return cls(
            f'{feature} needs the "{extra}" extra. '
            f'In a checkout of online-sqn, run: pip install ".[{extra}]"'
        )


class PrecisionWarning(UserWarning):
    """The Gram form is losing most of its digits; `precision="qr"` would keep them."""
