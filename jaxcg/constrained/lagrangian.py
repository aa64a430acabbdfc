"""The augmented Lagrangian `f − λ·r + ½ Σ ρ r²` (Nocedal and Wright, sections 17.3 and 17.4).

The residual `r` is the constraint less its slack, and the best slack is known in closed form. The
gradient is `∇f − Jᵀ(λ − ρ r)`: one reverse pass through the constraints, and no Jacobian.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import certify
from jaxcg._checks import leave_room, static
from jaxcg._control import like, select
from jaxcg._vectors import Tree
from jaxcg._xla import packing
from jaxcg._xla.column_major import in_own_order
from jaxcg._xla.staging import Staged, stage
from jaxcg.objective.autodiff import Curvature
from jaxcg.objective.staged import Evaluation, Objective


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
    is_kept: Array  # those that hold wherever the objective is called
    structure: Any = static()  # of what the user's functions return
    shapes: packing.Shapes = static()
    precision: jnp.dtype = static()

    def plain(self) -> "Constraints":
        return dataclasses.replace(self, fun=self.fun.plain())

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
        return jnp.all(leave_room(self.lower, self.upper))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """What the constraints add to each of an `Objective`'s functions."""

    full: Staged  # dual, x -> value, uphill gradient, c
    curvature: Curvature
    push: Staged | None = None  # x, v -> J v

    @classmethod
    def of(cls, constraints: Constraints, x: Tree) -> "Penalty":
        def full(dual: Dual, x: Tree) -> tuple[Array, Tree, Array]:
            c, pull = jax.vjp(constraints.fun, x)
            (g,) = pull(-constraints.updated(c, dual))
            return constraints.penalty(c, dual), optax.tree.conj(g), c

        def push(x: Tree, v: Tree) -> Array:
            # Transposing the pullback also serves constraints that use custom_vjp.
            c, pull = jax.vjp(constraints.fun, x)
            return jax.vjp(pull, c)[1]((v,))[0]

        dual = Dual(constraints.fun.output, constraints.fun.output)
        staged = stage(full, dual, x)
        curvature = Curvature.of(staged)
        return cls(
            staged.detachable(), curvature, curvature.product and stage(push, x, x).detachable()
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Augmented(Objective):
    """The objective of one subproblem. Its aux is `Parts`."""

    penalty: Penalty
    dual: Dual
    reuses: Array  # whether the point is the iterate, so that `fun` need not be called again
    counts: Any = True  # whether the objective has a part in it

    @classmethod
    def of(
        cls,
        own: Objective,
        penalty: Penalty,
        dual: Dual,
        reuses: Array,
        counts: Array | bool = True,
    ) -> "Augmented":
        return cls(**vars(own), penalty=penalty, dual=dual, reuses=reuses, counts=counts)

    @property
    def branches(self) -> bool:
        return True

    def for_certifier(self) -> Callable[..., certify.Problem]:
        own, added = self.curvature or Curvature.of(self.full), self.penalty.curvature

        def product(x: Tree, v: Tree) -> Tree:
            assert own.product is not None and added.product is not None
            return optax.tree.add(self._counted(own.product(x, v)), added.product(self.dual, x, v))

        return functools.partial(
            certify.Problem,
            self.value_and_grad,
            lambda x: self.value_and_grad(x)[0],
            product if own.product and added.product else None,
            has_reliable_products=own.is_reliable and added.is_reliable,
            saturates=own.saturates or added.saturates,
        )

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        return self.with_penalty(x, *super().value_and_grad(x))

    def _counted(self, tree: Tree) -> Tree:
        return (
            tree if self.counts is True else select(self.counts, tree, optax.tree.zeros_like(tree))
        )

    def with_penalty(self, x: Tree, value: Array, g: Tree) -> tuple[Array, Tree]:
        value, g = self._counted((value, g))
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
