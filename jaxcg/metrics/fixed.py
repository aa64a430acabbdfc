"""Metrics that learn nothing."""

import dataclasses

import jax

from jaxcg._vectors import Operator, Tree
from jaxcg.metrics.base import Memory, Metric, bound


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Identity(Metric):
    is_elementwise = True

    def apply(self, memory: Memory, g: Tree) -> Tree:
        return g


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Preconditioner(Metric):
    """The user's own."""

    operator: Operator

    def at(self, x: Tree, restrict: Operator | None = None) -> Metric:
        return Preconditioner(bound(self.operator, x))

    def apply(self, memory: Memory, g: Tree) -> Tree:
        return self.operator(g)

    @property
    def users_preconditioner(self) -> Operator:
        return self.operator
