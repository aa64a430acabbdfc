"""The augmented Lagrangian `f − λ·r + ½ Σ ρ r²` (Nocedal and Wright, sections 17.3 and 17.4).

The residual `r` is the constraint less its slack, and the best slack is known in closed form. The
gradient is `∇f − Jᵀ(λ − ρ r)`: one reverse pass through the constraints, and no Jacobian.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._checks import static
from jaxcg._control import like
from jaxcg._vectors import Tree
from jaxcg._xla import packing
from jaxcg._xla.column_major import in_own_order
from jaxcg._xla.staging import Staged, stage
from jaxcg.solver.autodiff import hessian_product
from jaxcg.solver.objective import Objective
from jaxcg.solver.trial import Evaluation


class Dual(NamedTuple):
    multipliers: Array
    penalties: Array


class Parts(NamedTuple):
    """The user's functions at a point."""

    value: Array
    g: Tree
    aux: Any
    c: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """`lower ≤ fun(x) ≤ upper`, all in one vector."""

    fun: Staged
    lower: Array
    upper: Array
    structure: Any = static()  # of what the user's functions return
    shapes: packing.Shapes = static()
    precision: jnp.dtype = static()

    def unpack(self, vector: Array) -> tuple[Tree, ...]:
        return self.structure.unflatten(packing.slices(vector, self.shapes))

    def residual(self, c: Array, dual: Dual) -> Array:
        return jnp.clip(dual.multipliers / dual.penalties, c - self.upper, c - self.lower)

    def updated(self, c: Array, dual: Dual) -> Array:
        """The multipliers `λ − ρ r`, which are exactly zero where the slack is off its bounds."""
        shift, r = dual.multipliers / dual.penalties, self.residual(c, dual)
        return jnp.where(r == shift, 0, dual.multipliers - dual.penalties * r)

    def penalty(self, c: Array, dual: Dual) -> Array:
        r = self.residual(c, dual)
        return jnp.sum(r * (dual.penalties * r / 2 - dual.multipliers))

    def violations(self, c: Array) -> Array:
        return jnp.maximum(jnp.maximum(self.lower - c, c - self.upper), 0)

    def errors(self, c: Array, dual: Dual) -> Array:
        """How far each is from being both feasible and complementary."""
        gaps = jnp.where(self.updated(c, dual) == 0, 0, jnp.abs(self.residual(c, dual)))
        return jnp.maximum(self.violations(c), gaps)

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """What the constraints add to each of an `Objective`'s functions."""

    full: Staged  # dual, x -> value, uphill gradient, c
    product: Staged | None  # dual, x, v -> H v

    @classmethod
    def of(cls, constraints: Constraints, x: Tree) -> "Penalty":
        def full(dual: Dual, x: Tree) -> tuple[Array, Tree, Array]:
            c, pull = jax.vjp(constraints.fun, x)
            (g,) = pull(-constraints.updated(c, dual))
            return constraints.penalty(c, dual), optax.tree.conj(g), c

        dual = Dual(constraints.fun.output, constraints.fun.output)
        staged = stage(full, dual, x)
        return cls(staged, hessian_product(staged, x, dual))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Augmented(Objective):
    """The objective of one subproblem. Its aux is `Parts`."""

    penalty: Penalty
    dual: Dual
    reuses: Array  # whether the point is the iterate, so that `fun` need not be called again

    @classmethod
    def of(cls, own: Objective, penalty: Penalty, dual: Dual, reuses: Array) -> Objective:
        return cls(**vars(own), penalty=penalty, dual=dual, reuses=reuses)

    @property
    def branches(self) -> bool:
        return True

    @property
    def programs(self) -> tuple[Staged, ...]:
        return self.full, self.penalty.full

    def product(self, x: Tree) -> Callable[[Tree, Tree], Tree] | None:
        own, added = super().product(x), self.penalty.product
        if own is None or added is None:
            return None
        return lambda x, v: optax.tree.add(own(x, v), added(self.dual, x, v))

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        value, g = super().value_and_grad(x)
        added, added_g, _ = in_own_order(self.penalty.full, self.dual, x)
        return value.astype(added.dtype) + added, optax.tree.add(g, added_g)

    def evaluate(self, x: Tree, needs_gradient: Array, last: Evaluation) -> Evaluation:
        known = Evaluation(x, *last.aux[:3], has_gradient=jnp.ones_like(needs_gradient))
        own = lax.cond(
            self.reuses,
            lambda: known[1:],
            lambda: like(Objective.evaluate(self, x, needs_gradient, known)[1:], known[1:]),
        )
        value, g, aux, has_gradient = own
        added, added_g, c = in_own_order(self.penalty.full, self.dual, x)
        total, parts = value.astype(added.dtype) + added, Parts(value, g, aux, c)
        return Evaluation(x, total, optax.tree.add(g, added_g), parts, has_gradient)
