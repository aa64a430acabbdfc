"""No constraints."""

import dataclasses

import jax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.spaces.base import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat(Space):
    is_straight = True

    def retract(self, x: Tree, step: Array, d: Tree) -> Tree:
        return vectors.advance(x, step, d)

    def project(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return v
