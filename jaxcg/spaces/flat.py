"""No constraints."""

import dataclasses
import math

import jax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.spaces.base import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat(Space):
    def retract(self, x: Tree, step: Array, d: Tree) -> Tree:
        return vectors.advance(x, step, d)

    def project(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return v

    def straight_until(self, x: Tree, d: Tree) -> float:
        return math.inf
