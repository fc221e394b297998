"""S_k = λ₁I + Σ A_iᵀA_i and its inverse, from which SQN's B_k is made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from online_sqn.solvers.blas import Array, matmul
from online_sqn.solvers.information import FORMS, Information, Precision
from online_sqn.solvers.paper.factorise import ROUNDING, cholesky, lengths

WOODBURY_LEVERAGE = 1e9
"""Woodbury subtracts, and loses as many digits as A_k S⁻¹ A_kᵀ has before the point."""


@dataclass(frozen=True)
class Curvature:
    """A value: each batch makes a new one, so that a step that fails leaves nothing behind."""

    total: Information
    inverse: Array
    singular: bool
    """Whether `inverse` is only a pseudoinverse, which Woodbury's formula cannot update."""

    @classmethod
    def initial(cls, n: int, lambda1: float, precision: Precision) -> Curvature:
        nothing = cls(FORMS[precision](np.zeros((0, 0))), np.zeros((0, 0)), singular=False)
        return nothing.grown(n, lambda1)

    def grown(self, n: int, lambda1: float) -> Curvature:
        """With more columns, which were zero in all rows so far."""
        new = np.eye(n - len(self.total))
        entry = np.sqrt(lambda1) if self.total.precision == "qr" else lambda1
        total = type(self.total)(linalg.block_diag(self.total.upper, entry * new))
        singular = lambda1 < np.finfo(float).tiny
        inverse = linalg.block_diag(self.inverse, 0 * new if singular else new / lambda1)
        return Curvature(total, inverse, self.singular or bool(singular))

    def updated(self, A_k: Array) -> Curvature:
        if not len(A_k):
            return self
        total = self.total.copy()
        total.add_rows(A_k)
        # Woodbury takes about 4ℓn² operations, and inverting afresh about n³.
        if 4 * len(A_k) < len(total) and not self.singular:
            inverse = woodbury(self.inverse, A_k)
            if inverse is not None:
                return Curvature(total, inverse, singular=False)
        return Curvature(total, *invert(total))


def woodbury(inverse: Array, A_k: Array) -> Array | None:
    """(S + A_kᵀA_k)⁻¹ = S⁻¹ - S⁻¹A_kᵀ(I + A_k S⁻¹A_kᵀ)⁻¹A_k S⁻¹, unless rounding would ruin it.

    This is the paper's update of B_k, divided through by k.
    """
    gain = matmul(A_k, inverse)
    inner = np.eye(len(A_k)) + matmul(gain, A_k.T)
    factor, failed = lapack.dpotrf(inner)
    if failed or not inner.diagonal().max() < WOODBURY_LEVERAGE:
        return None
    half = lapack.dtrtrs(factor, gain, trans=1)[0]
    change: Array = matmul(half.T, half)
    return inverse - change


def invert(total: Information) -> tuple[Array, bool]:
    """S⁻¹ by factorisation; or, with True beside it, a pseudoinverse if S is singular."""
    scale = lengths(total.diagonal())
    squares = np.outer(scale, scale)
    if total.precision == "qr":
        triangle = total.upper / scale
        factor = triangle if lapack.dtrcon(triangle)[0] > ROUNDING else None
    else:
        factor = cholesky(total.upper / squares, condition=1 / ROUNDING)
    if factor is None:
        inverse = linalg.pinvh(total.gram() / squares, rtol=ROUNDING)
    else:
        upper = lapack.dpotri(factor)[0]
        inverse = upper + np.triu(upper, 1).T
    return np.ascontiguousarray(inverse / squares), factor is None
