"""The paper's formulas written out literally, to test against."""

import numpy as np
from scipy import stats


def regression(m=120, n=8, outputs=(), seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal((n, *outputs)) + rng.standard_normal((m, *outputs))


def batches(A, b, size):
    return [(A[start : start + size], b[start : start + size]) for start in range(0, len(A), size)]


def ridge(A, b, lambda1, x0=0.0):
    n = A.shape[1]
    prior = np.broadcast_to(x0, (n, *b.shape[1:]))
    root = np.sqrt(lambda1)
    return np.linalg.lstsq(np.vstack([A, root * np.eye(n)]), np.concatenate([b, root * prior]))[0]


def woodbury_iterates(samples, x, lambda1):
    """Algorithm 1 with α_k = 1/k and the paper's two formulas for updating B_k."""
    I_n = np.eye(len(x))
    for k, (A, b) in enumerate(samples, start=1):
        I_l = np.eye(len(A))
        if k == 1:
            B = (I_n - A.T @ np.linalg.solve(lambda1 * I_l + A @ A.T, A)) / lambda1
        else:
            B = k / (k - 1) * B @ (I_n - A.T @ np.linalg.solve((k - 1) * I_l + A @ B @ A.T, A @ B))
        x = x - B @ (A.T @ (A @ x - b)) / k
        yield x


def limited_memory_iterates(samples, x, memory, *, step=1.0, lambda1=1e-5, lambda2=0.0):
    """The formula of docs/solvers.md, with its n × n matrix formed afresh at each step."""
    n = len(x)
    for k, (A, b) in enumerate(samples, start=1):
        blocks = [block for block, _ in samples[:k]]
        old, recent = blocks[:-memory], np.vstack(blocks[-memory:])
        D = np.full(n, float(lambda1))
        for i, block in enumerate(old, start=1):
            t = sum(map(len, old[:i])) / n
            D += (t + 10) / (t + 200) * np.diag(block.T @ block)
        if any(block.any() for block in old):
            entries = np.vstack(old)
            typical = stats.gmean(entries[entries != 0] ** 2)
            D += typical * np.clip(1 - np.count_nonzero(entries, axis=0) / 8, 0, None)
        B = lambda2 * np.eye(n) + k * np.linalg.pinv(np.diag(D) + recent.T @ recent, rtol=1e-12)
        x = x - step / k * B @ (A.T @ (A @ x - b))
        yield x


def iterates(method, samples, x, *, step=1.0, lambda1=1e-5, lambda2=0.0, cap=None):
    """Algorithm 1 with each B_k formed from its definition."""
    identity = np.eye(len(x))
    total = lambda1 * identity
    B = min(cap or 1, 1 / np.sum(samples[0][0] ** 2)) * identity
    for k, (A, b) in enumerate(samples, start=1):
        total = total + A.T @ A
        if method == "gradient":
            B = identity
        elif method == "newton":
            B = np.linalg.pinv(A.T @ A, rtol=1e-12)
        else:
            proposed = lambda2 * identity + k * np.linalg.pinv(total, rtol=1e-12)
            B = proposed if cap is None or np.linalg.eigvalsh(proposed)[-1] <= cap else B
        alpha = step(k) if callable(step) else step / k
        x = x - alpha * B @ (A.T @ (A @ x - b))
        yield x
