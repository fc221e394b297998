"""Experiment 2's problem: rotated MNIST digits through the paper's hidden layer."""

import gzip
from pathlib import Path

import numpy as np
from scipy import sparse, special

SIDE = 28


def read(folder: Path, part: str) -> tuple[np.ndarray, np.ndarray]:
    """Images as rows of pixels in [0, 1], and labels. `part` is "train" or "t10k"."""

    def body(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=header)

    images = body(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, SIDE**2)
    return images / np.float32(255), body(f"{part}-labels-idx1-ubyte.gz", 8)


def rotation(degrees: float) -> sparse.csr_array:
    """The matrix that turns an image about its centre, with bilinear interpolation."""
    cos, sin = special.cosdg(degrees), special.sindg(degrees)
    centre = (SIDE - 1) / 2
    target = np.indices((SIDE, SIDE)).reshape(2, -1) - centre
    source = np.array([[cos, sin], [-sin, cos]]) @ target + centre
    down, across = np.maximum(0, 1 - np.abs(source[:, :, None] - np.arange(SIDE)))
    return sparse.csr_array((down[:, :, None] * across[:, None, :]).reshape(SIDE**2, SIDE**2))


class Layer:
    """h(ξ) = 1 / (1 + exp(-dᵀξ + δ)), with d uniform on [-1, 1] and δ on [0, 1]."""

    def __init__(self, hidden: int, rng: np.random.Generator) -> None:
        self.d, self.delta = rng.uniform(-1, 1, (SIDE**2, hidden)), rng.uniform(0, 1, hidden)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        return special.expit(images @ self.d - self.delta)

    def rotated(self, images: np.ndarray, copies: int, rng: np.random.Generator) -> np.ndarray:
        """H for `copies` passes over the images, each image turned by 20(η - 0.5) degrees."""
        # Turning is linear. With angles rounded to 0.1°, 201 turns of d replace one of each image.
        angles = np.round(20 * (rng.beta(2, 2, copies * len(images)) - 0.5), 1)
        H = np.empty((len(angles), len(self.delta)))
        for angle in np.unique(angles):
            rows = np.flatnonzero(angles == angle)
            d = (rotation(angle).T @ self.d).astype(np.float32)
            H[rows] = special.expit(images[rows % len(images)] @ d - self.delta)
        return H
