"""Hashes that stand in for random choices, so that no choice depends on the order of rows."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from online_sqn.solvers.blas import Array


def stable_hash(*parts: object) -> int:
    """A 64-bit hash that is the same in every process and release. Stored models rely on that."""
    text = "\x1f".join(map(str, parts)).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def stable_hashes(name: str, values: Iterable[str]) -> NDArray[np.uint64]:
    """`stable_hash(name, value)` for each value, in about half the time."""
    return np.frombuffer(stable_digests((name,), values), "<u8").astype(np.uint64)


def stable_digests(leading: tuple[str, ...], values: Iterable[str]) -> bytes:
    """`stable_hash(*leading, value)` for each value, as 8 bytes in little-endian order."""
    prefix = "\x1f".join((*leading, ""))
    start = hashlib.blake2b(prefix.encode(errors="surrogatepass"), digest_size=8)
    digests = []
    for value in values:
        state = start.copy()
        state.update(value.encode("utf-8", "surrogatepass"))
        digests.append(state.digest())
    return b"".join(digests)


def scramble(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Mix each key's bits with the SplitMix64 finaliser, so that similar keys end far apart."""
    keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
    keys ^= keys >> np.uint64(31)
    return keys


def mix(keys: NDArray[np.uint64]) -> Array:
    """Uniform numbers in (0, 1) from 64-bit keys."""
    top_52_bits = (scramble(keys) >> 12).astype(np.float64)
    uniform: Array = (top_52_bits + 0.5) * 2.0**-52
    return uniform


def hash_rows(values: NDArray[Any], column_hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A hash of each row, to which a zero or NaN adds nothing. Stored models rely on its bits."""
    keys: NDArray[np.uint64] = np.einsum("ij,j->i", _bits(values), column_hashes | 1)
    return keys


def hash_cells(values: NDArray[Any], column_hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """What each cell adds to the hash of its row."""
    bits = _bits(values)
    bits *= column_hashes | 1
    return bits


def _bits(values: NDArray[Any]) -> NDArray[np.uint64]:
    floats = np.add(values, 0.0, dtype=np.float64)  # A copy, and one with no negative zero.
    if values.dtype.kind == "f":
        floats[np.isnan(floats)] = 0
    bits: NDArray[np.uint64] = floats.view(np.uint64)
    bits ^= bits >> 32
    return bits
