"""The stochastic quasi-Newton iterate, in information form.

With the paper's own settings (α_k = 1/k, λ₂ = 0, no cap) the factors of k cancel in

    x_k = x_{k-1} - α_k B_k A_kᵀ(A_k x_{k-1} - b_k),    B_k = k(λ₁I + Σ A_iᵀA_i)⁻¹

and the recurrence telescopes to x_k = (λ₁I + Σ A_iᵀA_i)⁻¹ (λ₁x₀ + Σ A_iᵀb_i). So the state is a
sum: a batch costs one rank update, states add, and nothing is factorised until x is read.
recurrence.py runs the other settings.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from online_sqn.errors import MergeError
from online_sqn.solvers.blas import Array
from online_sqn.solvers.information import Precision
from online_sqn.solvers.paper import checks
from online_sqn.solvers.paper.normal_equations import ShiftedSum


class SQN:
    """Least squares over every row seen so far, in memory that does not grow with the rows.

    Args:
        n: Columns of A.
        lambda1: λ₁, the weight of the penalty ‖x - x0‖². With 0, x is a least-squares solution.
        x0: The first iterate, zero by default: a vector, or n × outputs.
        precision: "gram" sums AᵀA. "qr" keeps a triangular factor in its place, which holds
            twice the digits on an ill-conditioned problem and is slower.

    Examples:
        >>> state = SQN(2)
        >>> state.update([[1, 0], [0, 1]], [1, 1])
        >>> state.update([[1, 1]], [5])
        >>> state.k, state.x.round(3)
        (2, array([2., 2.]))

    References:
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
        """Batches learned, including those of merged states."""
        self._x0 = checks.as_start(x0, self.n)
        self._x: Array | None = self._x0
        self._shape = self._x0.shape
        self._sum: ShiftedSum | None = None

    @property
    def n(self) -> int:
        return self._n

    @property
    def lambda1(self) -> float:
        return self._lambda1

    @property
    def precision(self) -> Precision:
        return self._precision

    @property
    def x(self) -> Array:
        """The iterate: a vector if the first `b_k` was one, and otherwise n × outputs."""
        if self._x is None:
            assert self._sum is not None
            self._x = self._sum.ridge().reshape(self._shape)
        return self._x.copy()

    def update(self, A_k: Any, b_k: Any, *, times: int = 1) -> None:
        """Learn rows. `b_k` is a vector, or has a column for each right-hand side.

        `A_k` may be sparse, or a single row. `times` stands for that many updates with this batch,
        at the cost of one.

        Raises:
            DataError: A shape is wrong or a value is not finite. The state is as it was.
        """
        times = checks.as_count("times", times)
        A, b = checks.as_batch(A_k, b_k, self.n, self._outputs())
        if self._sum is None:
            self._sum = self._empty_sum(b.shape[1])
            if b.shape[1] > 1 or np.ndim(b_k) == 2:
                self._shape = (self.n, b.shape[1])
        self._sum.add_rows(A, b, times)
        self.k += times
        self._x = None

    def merge(self, other: SQN) -> None:
        """Add the rows of `other`, which is left as it is. The penalty counts once.

        Raises:
            MergeError: The two states were not made with the same settings.
        """
        self._check_mergeable(other)
        if other._sum is None:
            return
        if self._sum is None:
            self._sum = self._empty_sum(other._sum.outputs)
            self._shape = max(self._shape, other._shape, key=len)
        self._sum.add(other._sum)
        self.k += other.k
        self._x = None

    def __repr__(self) -> str:
        return f"<SQN n={self.n} lambda1={self.lambda1:g} precision={self.precision} k={self.k}>"

    def _empty_sum(self, outputs: int) -> ShiftedSum:
        checks.check_outputs(outputs)
        x0 = np.broadcast_to(self._x0.reshape(self.n, -1), (self.n, outputs))
        return ShiftedSum(self.lambda1, x0, self.precision)

    def _outputs(self) -> int | None:
        """The number of right-hand sides, once x0 or a batch has fixed it."""
        if len(self._shape) == 2:
            return int(self._shape[1])
        return None if self._sum is None else 1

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
