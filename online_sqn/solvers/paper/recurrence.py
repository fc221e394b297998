"""The paper's recurrence, x_k = x_{k-1} + α_k s_k. Its three methods differ only in s_k.

These states depend on the order of the rows, so they do not merge.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from online_sqn import limits
from online_sqn.errors import DivergenceError, OptionError
from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.information import Precision, no_information
from online_sqn.solvers.paper import checks
from online_sqn.solvers.paper.checks import Matrix
from online_sqn.solvers.paper.curvature import Curvature
from online_sqn.solvers.paper.problem import product
from online_sqn.solvers.threads import threads_for

Method: TypeAlias = Literal["sqn", "newton", "gradient"]

Step: TypeAlias = float | Callable[[int], float]
"""A number c for the harmonic steps α_k = c/k, or any function from k to α_k."""


class Recurrence(ABC):
    def __init__(self, n: int, step: Step) -> None:
        self.step = step if callable(step) else checks.as_number("step", step)
        self.k = 0
        self.x: Array = np.zeros((checks.as_count("n", n, least=0), 0))
        """n × outputs. Unless it is set or grown, the first batch fixes the outputs."""

    def update(self, A_k: Any, b_k: Any) -> None:
        """Take one step. After any error the state is as it was."""
        n, outputs = self.x.shape
        A, b = checks.as_batch(A_k, b_k, n, outputs or None)
        # BLAS rounds by memory order, and a restored state must go on bit for bit.
        x = np.ascontiguousarray(self.x) if outputs else np.zeros((n, b.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"), threads_for(n * (A.size + n)):
            self._advance(A, product(A, x) - b, x)
        self.k += 1

    def grow(self, n: int, outputs: int) -> None:
        """Append zero coefficients, up to n columns and `outputs` right-hand sides."""
        self.x = np.pad(self.x, [(0, n - len(self.x)), (0, outputs - self.x.shape[1])])

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, on a recurrence made with the same settings."""
        return {"x": np.array(self.x, order="C"), "k": np.array([self.k], dtype=np.int64)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.x, self.k = np.array(arrays["x"], order="C"), int(arrays["k"][0])

    @abstractmethod
    def _advance(self, A: Matrix, residual: Array, x: Array) -> None:
        """Find the direction s_k and `_move` along it. A may be sparse."""

    def _move(self, x: Array, direction: Array) -> None:
        k = self.k + 1
        alpha = self.step(k) if callable(self.step) else self.step / k
        moved = x + checks.as_number(f"step({k})", alpha, zero=True) * direction
        if not (np.abs(moved) <= limits.MAGNITUDE).all():
            raise diverged(k)
        self.x = moved


class Gradient(Recurrence):
    """s_k = -A_kᵀ(A_k x - b_k)."""

    def _advance(self, A: Matrix, residual: Array, x: Array) -> None:
        self._move(x, -product(A.T, residual))


class Newton(Recurrence):
    """s_k = -A_k†(A_k x - b_k). Its limit is not the least-squares solution."""

    def _advance(self, A: Matrix, residual: Array, x: Array) -> None:
        self._move(x, -pseudoinverse_times(checks.as_floats("A_k", A), residual))


class QuasiNewton(Recurrence):
    """s_k = -B_k A_kᵀ(A_k x - b_k), with B_k = λ₂I + k(λ₁I + Σ A_iᵀA_i)⁻¹.

    As in Algorithm 1, B_k already holds A_k. When its largest eigenvalue would pass `cap`,
    B_{k-1} stays in its place.
    """

    def __init__(
        self,
        n: int,
        step: Step,
        *,
        lambda1: float,
        lambda2: float,
        cap: float | None,
        precision: Precision,
    ) -> None:
        super().__init__(n, step)
        checks.check_width(n)
        lambda1 = checks.as_number("lambda1", lambda1, zero=True)
        lambda2 = checks.as_number("lambda2", lambda2, zero=True)
        checks.check_precision(precision)
        if cap is not None:
            cap = checks.as_number("cap", cap)
            if cap <= lambda2:
                raise OptionError(f"cap ({cap}) must be above lambda2 ({lambda2}). Raise it.")
        self.lambda1, self.lambda2, self.cap = lambda1, lambda2, cap
        self._curvature = Curvature.initial(n, lambda1, precision)
        self._last_B: Array | None = None
        """B_{k-1}, kept only under a cap."""

    def grow(self, n: int, outputs: int) -> None:
        if n > len(self.x):
            checks.check_width(n)
            self._curvature = self._curvature.grown(n, self.lambda1)
            if self._last_B is not None:
                new = self._last_B.diagonal().min() * np.eye(n - len(self._last_B))
                self._last_B = linalg.block_diag(self._last_B, new)
        super().grow(n, outputs)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = super().to_arrays() | {
            "total": self._curvature.total.packed(),
            "inverse": self._curvature.inverse.copy(),
            "singular": np.array([self._curvature.singular], dtype=np.int64),
        }
        return arrays if self._last_B is None else arrays | {"held": self._last_B.copy()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().restore(arrays)
        total = self._curvature.total.unpacked(arrays["total"])
        self._curvature = Curvature(total, arrays["inverse"].copy(), bool(arrays["singular"][0]))
        self._last_B = arrays["held"].copy() if "held" in arrays else None

    def _advance(self, A: Matrix, residual: Array, x: Array) -> None:
        A = checks.as_floats("A_k", A)
        if not A.size:
            self._move(x, np.zeros_like(x))
            return
        k, curvature, B = self.k + 1, self._curvature.updated(A), None
        gradient = matmul(A.T, residual)
        if self.cap is None:
            self._move(x, -self.lambda2 * gradient - k * matmul(curvature.inverse, gradient))
        else:
            B = self._capped(self.lambda2 * np.eye(len(x)) + k * curvature.inverse, A, self.cap)
            self._move(x, -matmul(B, gradient))
        self._curvature, self._last_B = curvature, B

    def _capped(self, proposed: Array, A: Array, cap: float) -> Array:
        identity = np.eye(len(proposed))
        # λ_max(B) < cap exactly when cap·I - B has a Cholesky factor.
        if lapack.dpotrf(cap * identity - proposed)[1] == 0:
            return proposed
        if self._last_B is not None:
            return self._last_B
        # The paper leaves B₀ free. This one cannot overshoot on the first batch.
        return identity / max(1 / cap, float(np.square(A).sum()))


def pseudoinverse_times(A: Array, residual: Array) -> Array:
    """A†r: by Cholesky if A has full rank to spare, and otherwise by the far slower SVD."""
    if not A.size:
        return np.zeros((A.shape[1], residual.shape[1]))
    wide = len(A) < A.shape[1]
    gram = no_information(min(A.shape), "gram")
    gram.add_rows(A.T if wide else A)
    largest = gram.diagonal().max()
    factor, failed = lapack.dpotrf(gram.upper, clean=0, overwrite_a=1)
    solution: Array
    if failed or lapack.dpocon(factor, largest)[0] < 1e-6:
        cutoff = max(A.shape) * np.finfo(float).eps
        solution = linalg.lstsq(A, residual, cutoff, check_finite=False)[0]
    elif wide:
        solution = matmul(A.T, lapack.dpotrs(factor, residual)[0])
    else:
        solution = lapack.dpotrs(factor, matmul(A.T, residual))[0]
    return solution


def diverged(k: int) -> DivergenceError:
    return DivergenceError(
        f"The iterate has diverged by iteration {k}. Take a smaller step, or use SQN with its "
        "default settings, which has no step size to tune."
    )


def make_recurrence(
    method: Method,
    n: int,
    *,
    lambda1: float = 1e-5,
    lambda2: float = 0.0,
    cap: float | None = None,
    step: Step = 1.0,
    precision: Precision = "gram",
) -> Recurrence:
    if method == "sqn":
        return QuasiNewton(n, step, lambda1=lambda1, lambda2=lambda2, cap=cap, precision=precision)
    if method not in ("newton", "gradient"):
        raise OptionError(f'method must be "sqn", "newton" or "gradient"; got {method!r}.')
    if lambda2 != 0 or cap is not None or precision != "gram":
        raise OptionError(
            f'lambda2, cap and precision shape SQN\'s B_k, which method "{method}" does not have. '
            'Leave them out, or use method "sqn".'
        )
    return Newton(n, step) if method == "newton" else Gradient(n, step)
