"""Every error that a user can cause, and the one warning."""


class OnlineSQNError(Exception):
    """The base of all errors that online-sqn raises on purpose.

    Examples
    --------
    >>> from online_sqn import SQN
    >>> from online_sqn.errors import OnlineSQNError
    >>> try:
    ...     SQN(0)
    ... except OnlineSQNError as error:
    ...     print(error)
    n must be a whole number, 1 or more; got 0.
    """


class OptionError(OnlineSQNError, ValueError):
    """An option is invalid, or contradicts the data or the store.

    Examples
    --------
    >>> from online_sqn import SQN
    >>> SQN(2, precision="lu")
    Traceback (most recent call last):
    online_sqn.errors.OptionError: precision must be "gram" or "qr"; got 'lu'.
    """


class DataError(OnlineSQNError, ValueError):
    """Input cannot be read or learned. The model is as it was before the call.

    Examples
    --------
    >>> from online_sqn import SQN
    >>> SQN(2).update([[1, float("nan")]], [1])
    Traceback (most recent call last):
    online_sqn.errors.DataError: A_k holds nan at row 0, column 1. ...
    """


class LimitError(DataError):
    """Input is past one of the documented limits.

    Examples
    --------
    >>> from online_sqn import SQN
    >>> SQN(1_000_000)
    Traceback (most recent call last):
    online_sqn.errors.LimitError: ... 1,000,000 is past the limit of 16,384. ...
    """


class MergeError(OnlineSQNError, ValueError):
    """Two states do not add up to one.

    Examples
    --------
    >>> from online_sqn import SQN
    >>> SQN(2).merge(SQN(3))
    Traceback (most recent call last):
    online_sqn.errors.MergeError: The states differ in n: 2 and 3. Make both the same way.
    """


class DivergenceError(OnlineSQNError, ArithmeticError):
    """An iteration has run off to infinity.

    Examples
    --------
    >>> from online_sqn import solve
    >>> solve([[100.0]], [1.0], method="gradient")
    Traceback (most recent call last):
    online_sqn.errors.DivergenceError: The iterate has diverged by iteration 1. ...
    """


class SourceError(OnlineSQNError):
    """A file, broker, topic or registry cannot be reached, or has lost rows.

    Examples
    --------
    The commands print it, and exit with status 1:

    >>> import subprocess, sys
    >>> learn = ["learn", "missing.csv", "--target", "y", "--store", "model"]
    >>> done = subprocess.run([sys.executable, "-m", "online_sqn", *learn], capture_output=True)
    >>> done.returncode, done.stderr
    (1, b'Error: Cannot read missing.csv: ...')
    """


class StoreError(OnlineSQNError):
    """A store or a saved model cannot be read or written.

    Examples
    --------
    >>> from online_sqn import load
    >>> load("nowhere")
    Traceback (most recent call last):
    online_sqn.errors.StoreError: There is no store or saved model at nowhere...
    """


class CorruptError(StoreError):
    """A stored file is truncated or fails its checksum.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from online_sqn import SQNRegressor, load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.safetensors")
    ...     SQNRegressor().save(path)
    ...     _ = path.write_bytes(path.read_bytes()[:-8])
    ...     load(path)
    Traceback (most recent call last):
    online_sqn.errors.CorruptError: ...model.safetensors is damaged: ...
    """


class MissingExtraError(OnlineSQNError, ImportError):
    """A feature needs a package that is not installed.

    Examples
    --------
    >>> from online_sqn.errors import MissingExtraError
    >>> print(MissingExtraError.of("S3", "s3"))
    S3 needs the "s3" extra. In a checkout of online-sqn, run: pip install ".[s3]"
    """

    @classmethod
    def of(cls, feature: str, extra: str) -> "MissingExtraError":
        """The error whose message gives the command that installs the package.

        Parameters
        ----------
        feature
            What the user asked for.
        extra
            The name of the extra that provides it.
        """
        return cls(
            f'{feature} needs the "{extra}" extra. '
            f'In a checkout of online-sqn, run: pip install ".[{extra}]"'
        )


class PrecisionWarning(UserWarning):
    """A solution is losing most of its digits. The message says what would keep them.

    Examples
    --------
    >>> import warnings
    >>> from online_sqn import solve
    >>> from online_sqn.errors import PrecisionWarning
    >>> with warnings.catch_warnings(action="error", category=PrecisionWarning):
    ...     solve([[2, 2], [3, 3.00001]], [1, 2], lambda1=0)
    Traceback (most recent call last):
    online_sqn.errors.PrecisionWarning: Some columns are nearly dependent, ...
    """
