"""The stochastic quasi-Newton iterate, in information form.

With the paper's own settings (α_k = 1/k, λ₂ = 0, no cap) the factors of k cancel in

    x_k = x_{k-1} - α_k B_k A_kᵀ(A_k x_{k-1} - b_k),    B_k = k(λ₁I + Σ A_iᵀA_i)⁻¹

and the recurrence telescopes to x_k = (λ₁I + Σ A_iᵀA_i)⁻¹ (λ₁x₀ + Σ A_iᵀb_i). So the state is a
sum: the `Moments` of the rows [A, b], which the pipeline's model keeps too. A batch costs one rank
update, states add, and nothing is factorised until x is read. recurrence.py runs other settings.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from online_sqn.errors import MergeError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import Precision
from online_sqn.solvers.moments import Moments
from online_sqn.solvers.paper import checks
from online_sqn.solvers.paper.normal_equations import NormalEquations
from online_sqn.solvers.paper.problem import blocks
from online_sqn.solvers.threads import threads_for

CHUNK_ROWS = 2048
"""Rows copied at a time: enough for BLAS to run at full speed."""

WAITING_VALUES = 2**15
"""An update passes over all n² sums, so small batches wait until they fill this or n²/32."""

SPARSE_COST = 400
"""How many of BLAS's multiplications take as long as one in a sparse product."""


class SQN:
    """Least squares over every row seen so far, in memory that does not grow with the rows.

    Parameters
    ----------
    n
        The number of columns of A. No intercept is added.
    lambda1
        λ₁, the weight of the penalty ‖x - x0‖². With 0, x is a least-squares solution.
    x0
        The first iterate, zero by default: a vector, or n × outputs.
    precision
        "gram" sums AᵀA. "qr" keeps a triangular factor in its place, which holds twice the digits
        on an ill-conditioned problem and is slower.

    Attributes
    ----------
    k
        The number of batches learned, including those of merged states.

    Examples
    --------
    >>> from online_sqn import SQN
    >>> state = SQN(2)
    >>> state.update([[1, 0], [0, 1]], [1, 1])
    >>> state.update([[1, 1]], [5])
    >>> state.k, state.x.round(3)
    (2, array([2., 2.]))

    References
    ----------
    Chung, Chung, Slagel and Tenorio, "Stochastic Newton and Quasi-Newton Methods for Large
    Linear Least-squares Problems".
    """

    def __init__(
        self, n: int, lambda1: float = 1e-5, *, x0: Any = None, precision: Precision = "gram"
    ) -> None:
        self._n = checks.as_count("n", n)
        self._lambda1 = checks.as_number("lambda1", lambda1, zero=True)
        checks.check_width(self.n)
        checks.check_precision(precision)
        self._precision = precision
        self.k = 0
        self._x0 = checks.as_start(x0, self.n)
        self._x: Array | None = self._x0
        self._shape = self._x0.shape
        self._moments: Moments | None = None
        self._equations: NormalEquations | None = None
        self._waiting: list[tuple[checks.Matrix, int]] = []
        """Rows [A, b] that are not in the moments yet, and their weights."""
        self._waiting_values = 0

    @property
    def n(self) -> int:
        """The number of columns of A."""
        return self._n

    @property
    def lambda1(self) -> float:
        """λ₁, the weight of the penalty."""
        return self._lambda1

    @property
    def precision(self) -> Precision:
        """The form of the sums: "gram" or "qr"."""
        return self._precision

    @property
    def x(self) -> Array:
        """The iterate: a vector if the first `b_k` was one, and otherwise n × outputs."""
        if self._x is None:
            if self._equations is None:
                x0 = np.broadcast_to(self._x0.T, self._shape[::-1]).T.reshape(self.n, -1)
                with threads_for(self.n**3 / 3):
                    self._equations = NormalEquations(self._summed(), self.lambda1, x0)
            with threads_for(self.n * math.prod(self._shape)):
                self._x = self._equations.solve().reshape(self._shape)
        return self._x.copy()

    def update(self, A_k: Any, b_k: Any, *, times: int = 1) -> None:
        """Learn a batch of rows: one step of the paper's method.

        Parameters
        ----------
        A_k
            A dense or sparse matrix of n columns, or a single row.
        b_k
            A vector, or a matrix with a column for each right-hand side.
        times
            Stands for that many updates with this batch, at the cost of one.

        Raises
        ------
        DataError
            A shape is wrong or a value is not finite. The state is as it was.
        """
        times = checks.as_count("times", times)
        A, b = checks.as_batch(A_k, b_k, self.n, self._outputs())
        self._begin((self.n, b.shape[1]) if b.shape[1] > 1 or np.ndim(b_k) == 2 else (self.n,))
        if self.precision == "gram" and _is_very_sparse(A, b):
            self._equations = None
            self._add(sparse.hstack([A, sparse.csr_array(b)], format="csr"), times)
        else:
            for chunk in blocks(len(b), CHUNK_ROWS):
                rows = np.concatenate([checks.as_floats("A_k", A[chunk]), b[chunk]], axis=1)
                if self._equations and not self._equations.follow(rows, times):
                    self._equations = None
                self._add(rows, times)
        self.k += times
        self._x = None

    def merge(self, other: SQN) -> None:
        """Add the rows of another state. The penalty counts once.

        Parameters
        ----------
        other
            A state with the same settings. It is left as it is.

        Raises
        ------
        MergeError
            The two states were not made with the same settings.
        """
        self._check_mergeable(other)
        if other._moments is not None:
            self._begin(other._shape)
            self._summed().add(other._summed())
            self.k += other.k
            self._x = self._equations = None

    def __repr__(self) -> str:
        return f"<SQN n={self.n} lambda1={self.lambda1:g} precision={self.precision} k={self.k}>"

    def _begin(self, shape: tuple[int, ...]) -> None:
        """The first batch fixes the shape of x, unless x0 has."""
        if self._moments is None:
            outputs = math.prod(shape[1:])
            checks.check_outputs(outputs)
            self._shape = max(self._shape, shape, key=len)
            self._moments = Moments.empty(self.n + outputs, self.precision)

    def _add(self, rows: checks.Matrix, times: int) -> None:
        self._waiting.append((rows, times))
        self._waiting_values += rows.size
        if self._waiting_values >= max(WAITING_VALUES, self.n**2 // 32):
            self._summed()

    def _summed(self) -> Moments:
        """The moments of all rows so far."""
        assert self._moments is not None
        if self._waiting:
            parts, times = zip(*self._waiting, strict=True)
            weights = np.repeat(np.array(times, float), [part.shape[0] for part in parts])
            if any(map(checks.is_sparse, parts)):
                rows = sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
                self._moments.add_sparse_rows(rows, weights)
            else:
                self._moments.add_rows(np.vstack(parts) if parts[1:] else parts[0], weights)
            self._waiting, self._waiting_values = [], 0
        return self._moments

    def _outputs(self) -> int | None:
        """The number of right-hand sides, once x0 or a batch has fixed it."""
        if len(self._shape) == 2:
            return int(self._shape[1])
        return None if self._moments is None else 1

    def _check_mergeable(self, other: object) -> None:
        if not isinstance(other, SQN):
            raise MergeError(
                f"Cannot merge {type(other).__name__} into SQN. Only SQN states add up: other "
                "methods and settings depend on the order of the rows."
            )
        pairs = {
            "n": (self.n, other.n),
            "lambda1": (self.lambda1, other.lambda1),
            "precision": (self.precision, other.precision),
            "right-hand sides": (self._outputs(), other._outputs()),
        }
        for name, (ours, theirs) in pairs.items():
            if ours != theirs and None not in (ours, theirs):
                raise MergeError(
                    f"The states differ in {name}: {ours} and {theirs}. Make both the same way."
                )
        if (self._x0.reshape(self.n, -1) != other._x0.reshape(self.n, -1)).any():
            raise MergeError("The states differ in x0. Start both from the same one.")


def _is_very_sparse(A: checks.Matrix, b: Array) -> bool:
    """Whether a sparse product would sum these rows faster than BLAS does."""
    if not (checks.is_sparse(A) and len(b)):
        return False
    entries = np.diff(A.indptr) + float(b.shape[1])
    return bool(SPARSE_COST * np.square(entries).mean() <= (A.shape[1] + b.shape[1]) ** 2)
