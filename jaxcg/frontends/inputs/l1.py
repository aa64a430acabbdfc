"""A user's `l1`: the penalty in the objective, its space, and `jac` without it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.frontends.inputs.variables import Variables, covering, filled, is_known, is_only
from jaxcg.frontends.watching.monitor import Monitor
from jaxcg.solver.result import Result
from jaxcg.solver.watching import Report
from jaxcg.spaces import Box, Orthants, Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """`Σ w|x|` on the solver's arrays."""

    weights: list[Array]

    def slopes(self, x: list[Array]) -> list[Array]:
        return jax.tree.map(lambda w, x: w * jnp.sign(x), self.weights, x)

    def added_to_value(self, x: list[Array], value: Array) -> Array:
        return value + vectors.dot(self.slopes(x), x, vectors.scalar_dtype(x)).astype(value.dtype)

    def added_to_gradient(self, x: list[Array], g: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, g, self.slopes(x))

    def taken_from_gradient(self, x: list[Array], g: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.subtract, g, self.slopes(x))

    def space(self, rest: Space) -> Orthants:
        """Derivatives by the weights go through the objective, and so not through this."""

        def everywhere(value: float) -> Tree:
            return [np.asarray(value, w.dtype) for w in self.weights]

        box = rest if isinstance(rest, Box) else Box(everywhere(-math.inf), everywhere(math.inf))
        return Orthants(lax.stop_gradient(self.weights), box)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PenalisedMonitor(Monitor):
    """Shows a callback the gradient of `fun` alone, as the result will."""

    penalty: Penalty

    def __call__(self, report: Report) -> Array:
        result: Result = report.result
        jac = self.penalty.taken_from_gradient(result.x, result.jac)
        return super().__call__(report._replace(result=dataclasses.replace(result, jac=jac)))


def check_l1(l1: Any) -> None:
    """Raise where the values are known; traced ones get a status instead."""
    for leaf in jax.tree.leaves(l1):
        weights = np.asarray(filled(leaf, 0)) if is_known(leaf) else leaf
        if not any(jnp.issubdtype(weights.dtype, k) for k in (jnp.floating, jnp.integer, bool)):
            raise TypeError(
                f"l1 must be a real number, an array or a pytree prefix of x0; got {leaf!r}."
            )
        if is_known(leaf) and (bad := weights[~(np.isfinite(weights) & (weights >= 0))]).size:
            raise ValueError(
                f"l1 must be finite and not negative; got {bad[0]}. For no penalty use 0 or None, "
                "and to hold a variable at zero, bounds."
            )


def read_l1(l1: Any, variables: Variables) -> Penalty | None:
    """`None` if every weight is known to be zero."""
    if l1 is None:
        return None
    try:
        weights = variables.spread(l1, 0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"l1 must broadcast to x0, as an array or a prefix: {error}") from error
    if is_only(l1, 0):
        return None
    if any(map(jnp.iscomplexobj, weights)):
        raise TypeError(
            "l1 cannot be combined with complex leaves of x0, which have no sign. Optimise the "
            "real and imaginary parts as separate real leaves."
        )
    return Penalty(weights)


def penalised_leaves(l1: Any, variables: Variables) -> set[int]:
    """The positions of the leaves that may have a weight."""
    return {i for i, w in enumerate(covering(l1, variables.structure)) if not is_only(w, 0)}
