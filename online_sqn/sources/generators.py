"""Seeded streams that need no data: generator:NAME?rows=N&seed=N&features=N&rate=N."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from urllib.parse import parse_qsl

import numpy as np

from online_sqn import limits
from online_sqn.batch import Batch
from online_sqn.errors import OptionError
from online_sqn.solvers.blas import Array, matmul
from online_sqn.sources.base import Chunk, Ledger, Source
from online_sqn.store.cursor import Cursor

_BLOCK_ROWS = 1024
_CLASSES = 4
_ROWS_PER_CONCEPT = 20_000
_TURN = math.radians(25)
_WAIT_SECONDS = 0.25
_DEFAULTS = {"rows": 100_000, "seed": 0, "features": 10, "rate": math.inf}
_BOUNDS = {
    "rows": (1, math.inf),
    "seed": (0, 2**32 - 1),
    "features": (1, limits.COLUMNS - 1),
    "rate": (1, math.inf),
}


def _linear(x: Array, noise: np.random.Generator, rows: Array, seed: int) -> Array:
    """The paper's Experiment 1: every coefficient is 1, and the noise is standard normal."""
    y: Array = x.sum(axis=1) + noise.standard_normal(len(x))
    return y


def _classification(x: Array, noise: np.random.Generator, rows: Array, seed: int) -> Array:
    """The class with the highest of four noisy scores, each quadratic in x."""
    straight, curved = np.random.default_rng([seed, 1]).standard_normal((2, x.shape[1], _CLASSES))
    scores = (matmul(x, straight) + matmul(x * x - 1, curved) / 4) / math.sqrt(x.shape[1])
    scores += 0.1 * noise.standard_normal(scores.shape)
    return np.asarray(scores.argmax(axis=1), np.float64)


def _drift(x: Array, noise: np.random.Generator, rows: Array, seed: int) -> Array:
    """Two classes on either side of a plane, which is drawn again every 20,000 rows."""
    margins = 0.15 * noise.standard_normal(len(x))
    concepts = rows // _ROWS_PER_CONCEPT
    for concept in np.unique(concepts):
        normal = np.random.default_rng([seed, 2, int(concept)]).standard_normal(x.shape[1])
        margins += (concepts == concept) * (x * normal).sum(axis=1) / np.linalg.norm(normal)
    return (margins > 0).astype(np.float64)


def _turning(x: Array, noise: np.random.Generator, rows: Array, seed: int) -> Array:
    """Two classes on either side of a plane, which turns by 25 degrees every 20,000 rows."""
    features = x.shape[1]
    phases = seed + np.pi * np.arange(features) / features
    normals = np.cos(_TURN * (rows // _ROWS_PER_CONCEPT)[:, None] + phases)
    margins = (x * normals).sum(axis=1) / np.linalg.norm(normals, axis=1)
    noisy: Array = margins + 0.15 * noise.standard_normal(len(x))
    return (noisy > 0).astype(np.float64)


_TARGETS = {
    "linear": _linear,
    "classification": _classification,
    "drift": _drift,
    "turning": _turning,
}


class GeneratorSource(Source):
    """A row depends on the seed and its number alone, so a stream resumes like a file."""

    def __init__(self, address: str, batch_size: int) -> None:
        name, _, query = address.removeprefix("generator:").partition("?")
        if name not in _TARGETS:
            raise OptionError(f'There is no generator "{name}". Choose from {", ".join(_TARGETS)}.')
        given = _DEFAULTS | {k: _parameter(k, v) for k, v in parse_qsl(query, True)}
        self._targets = _TARGETS[name]
        self._rows, self._rate, self._batch_size = given["rows"], given["rate"], batch_size
        self._seed, features = int(given["seed"]), int(given["features"])
        self._names = (*(f"x{at}" for at in range(features)), "y")
        self._partition = f"generator:{name}?features={features}&seed={self._seed}"
        self._next: int | None = None
        self._due = time.monotonic()
        self._cached: tuple[int, Array] | None = None

    def default_target(self) -> str:
        return "y"

    def head(self, rows: int, give_up: Callable[[int], bool]) -> Batch:
        return self._batch(0, int(min(rows, self._rows)))

    def poll(self, ledger: Ledger) -> list[Chunk]:
        if self._next is None:
            self._next = ledger.claim([self._partition]).get(self._partition, Cursor(0)).offset
        paced = max(self._rate * _WAIT_SECONDS, 1)
        if (count := int(min(self._batch_size, paced, self._rows - self._next))) <= 0:
            return []
        time.sleep(max(self._due - time.monotonic(), 0))
        self._due = max(self._due, time.monotonic() - 1) + count / self._rate
        start, self._next = self._next, self._next + count
        return [Chunk(self._partition, self._batch(start, self._next), Cursor(self._next))]

    def finished(self, ledger: Ledger) -> bool:
        return self._next is not None and self._next >= self._rows

    def locate(self, partition: str, position: int) -> str:
        return f"{partition}, row {position}"

    def close(self) -> None:
        """There is nothing to let go of."""

    def _batch(self, start: int, stop: int) -> Batch:
        parts = [
            self._block(first)[max(start - first, 0) : stop - first]
            for first in range(start - start % _BLOCK_ROWS, stop, _BLOCK_ROWS)
        ]
        return Batch(self._names, np.concatenate(parts), positions=np.arange(start, stop) + 1)

    def _block(self, first: int) -> Array:
        if self._cached is None or self._cached[0] != first:
            random = np.random.default_rng([self._seed, 0, first])
            x = random.standard_normal((_BLOCK_ROWS, len(self._names) - 1))
            y = self._targets(x, random, first + np.arange(float(_BLOCK_ROWS)), self._seed)
            self._cached = first, np.column_stack([x, y])
        return self._cached[1]


def _parameter(name: str, text: str) -> float:
    if name not in _BOUNDS:
        raise OptionError(f'A generator takes {", ".join(_BOUNDS)}, but not "{name}".')
    low, high = _BOUNDS[name]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not (low <= value <= high and (value.is_integer() or math.isinf(value))):
        raise OptionError(
            f'A generator\'s {name} must be a whole number from {low} to {high}, not "{text}".'
        )
    return value
