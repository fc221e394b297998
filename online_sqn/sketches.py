"""The ways in which `solve` can sample a problem: the paper's distributions for W."""

from online_sqn.solvers.paper.sketches.base import Sketch
from online_sqn.solvers.paper.sketches.kaczmarz import BlockKaczmarz, Kaczmarz, OnePass
from online_sqn.solvers.paper.sketches.orthogonal import GeneralizedKaczmarz, Hadamard
from online_sqn.solvers.paper.sketches.signs import SparseRademacher, SparseRandom

__all__ = [
    "BlockKaczmarz",
    "GeneralizedKaczmarz",
    "Hadamard",
    "Kaczmarz",
    "OnePass",
    "Sketch",
    "SparseRademacher",
    "SparseRandom",
]
