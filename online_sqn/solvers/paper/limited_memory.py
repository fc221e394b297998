"""Limited-memory SQN, for problems whose n × n matrix does not fit.

SQN's S_k = λ₁I + Σ A_iᵀA_i becomes D + MᵀM, where M stacks the last r blocks and D is diagonal.
The step S_k⁻¹A_kᵀ(A_k x - b_k) is then the s that minimises

    ‖Ms - [0; A_k x - b_k]‖² + sᵀDs

which LSQR finds from products with M alone. The slimTik solver in slimTrain (Newman, Chung, Chung
and Ruthotto) takes such a step with a multiple of I for D. Here D is built from the blocks that
have left the memory. So the steps shrink as SQN's do, and there is no step size to tune.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from online_sqn.solvers.blas import Array
from online_sqn.solvers.paper import checks
from online_sqn.solvers.paper.checks import Matrix
from online_sqn.solvers.paper.recurrence import Recurrence, Step

FEW_ENTRIES = 8
"""A column with fewer nonzeros than this has not shown its scale yet."""

LSQR_TOLERANCE = 1e-10
LSQR_ITERATIONS = 200
"""Stopping short gives a shorter step, as more damping would."""


@dataclass(frozen=True)
class Forgotten:
    """What is kept of the blocks that have left the memory: two numbers to a column."""

    squares: Array
    """The weighted sum of the diagonals of A_iᵀA_i."""
    counts: Array
    """Of nonzero entries."""
    log_squares: float = 0.0
    """Summed over those entries."""
    rows: int = 0

    def including(self, block: Matrix) -> Forgotten:
        rows, squares = self.rows + block.shape[0], block * block
        # A diagonal overstates what a block has settled while the other columns are still wrong,
        # and at full weight would stop the iterate early. So the weight rises from 1/20 to 1 with
        # the rows per column. The two constants were chosen on random problems, sparse and dense.
        per_column = rows / block.shape[1]
        weight = (per_column + 10) / (per_column + 200)
        values = squares.data if checks.is_sparse(block) else squares
        return Forgotten(
            self.squares + weight * squares.sum(axis=0),
            self.counts + (squares > 0).sum(axis=0),
            self.log_squares + float(np.log(values[values > 0]).sum()),
            rows,
        )

    def diagonal(self) -> Array:
        """A rare column is topped up with a typical square, or one small entry could fling it."""
        entries = self.counts.sum()
        typical = np.exp(self.log_squares / entries) if entries else 0.0
        diagonal: Array = self.squares + typical * np.maximum(1 - self.counts / FEW_ENTRIES, 0)
        return diagonal


class LimitedMemory(Recurrence):
    """s_k = -(λ₂I + k(D + MᵀM)⁻¹)A_kᵀ(A_k x - b_k). Until it forgets a block, this is SQN.

    Only `solve` runs it: it cannot be stored or given more columns.
    """

    def __init__(self, n: int, step: Step, *, memory: int, lambda1: float, lambda2: float) -> None:
        super().__init__(n, step)
        self.memory = checks.as_count("memory", memory)
        self.lambda1, self.lambda2 = lambda1, lambda2
        self._blocks: list[Matrix] = []
        self._forgotten = Forgotten(np.zeros(n), np.zeros(n))

    def _advance(self, A: Matrix, residual: Array, x: Array) -> None:
        # A source of rows may reuse its buffer for the next block.
        blocks, forgotten = [*self._blocks, A.copy()], self._forgotten
        if len(blocks) > self.memory:
            forgotten = forgotten.including(blocks.pop(0))
        direction = np.zeros_like(x)
        columns, M = _stacked(blocks)
        if len(columns) and len(residual):
            damping = self.lambda1 + forgotten.diagonal()[columns]
            direction[columns] = -(self.k + 1) * _damped_step(M, damping, residual)
        if self.lambda2:
            direction -= self.lambda2 * (A.T @ residual)
        self._move(x, direction)
        self._blocks, self._forgotten = blocks, forgotten


def _stacked(blocks: list[Matrix]) -> tuple[np.ndarray, Matrix]:
    """The columns that the blocks touch, and a new matrix of the blocks' rows in those columns."""
    rows, n = sum(block.shape[0] for block in blocks), blocks[0].shape[1]
    if not any(map(checks.is_sparse, blocks)):
        checks.check_cells(f"A memory of {len(blocks):,} dense blocks", rows, n)
        return np.arange(n), np.vstack(blocks)
    M: Matrix = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    columns, indices = np.unique(M.indices, return_inverse=True)
    return columns, sparse.csr_array((M.data, indices, M.indptr), (rows, len(columns)))


def _damped_step(M: Matrix, damping: Array, residual: Array) -> Array:
    """The s that minimises ‖Ms - [0; residual]‖² + Σ damping·s². M is overwritten."""
    # LSQR damps all columns alike, so they are scaled to suit. With λ₁ = 0 there may be no damping.
    least = damping.min()
    scale = np.sqrt(least / damping) if least else np.ones(len(damping))
    if checks.is_sparse(M):
        M.data *= scale[M.indices]
    else:
        M *= scale
    targets = np.pad(residual, [(M.shape[0] - len(residual), 0), (0, 0)])
    steps = [
        lsqr(M, target, np.sqrt(least), LSQR_TOLERANCE, LSQR_TOLERANCE, 0, LSQR_ITERATIONS)[0]
        for target in targets.T
    ]
    step: Array = scale[:, None] * np.transpose(steps)
    return step
