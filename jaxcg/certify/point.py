"""The problem as the certifier sees it, and the point that it is to judge."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._precision import epsilon
from jaxcg._vectors import Operator, Tree
from jaxcg.spaces import Flat, Space


@dataclasses.dataclass(frozen=True)
class Problem:
    """A function on a space. A gradient is conjugated, so that it points uphill."""

    value_and_grad: Callable[[Tree], tuple[Array, Tree]]
    value: Callable[[Tree], Array]
    product: Callable[[Tree, Tree], Tree] | None  # x, v -> H v, if autodiff can give it
    precision: jnp.dtype  # the dtype that limits the accuracy
    space: Space = dataclasses.field(default_factory=Flat)
    has_reliable_products: bool = False  # whether they cannot be false or infinite
    saturates: bool = True  # whether a slope may have underflowed to zero, as that of exp does
    preconditioner: Operator | None = None  # it changes what CG costs, and not what it finds
    max_step: Array | None = None
    seeks_lower: bool = True  # if not, only Newton's step is sought, and a saddle may pass


class Allowance(NamedTuple):
    """What a solve tells the certifier. With the defaults, the point alone decides."""

    descent: Array | float = 0.0  # so far; it says what counts as zero in a value that vanishes
    noise: Array | float = 0.0  # in the value, if some is known already
    evaluations: Array | int = 2**31 - 1  # at most
    products: Array | int = 10_000  # at most, in each run of CG


class Usage(NamedTuple):
    evaluations: Array
    products: Array
    is_spent: Array  # whether an evaluation was wanted beyond the allowance


class Sample(NamedTuple):
    x: Tree
    value: Array
    g: Tree  # along the manifold, if there is one


@dataclasses.dataclass(frozen=True)
class Point:
    problem: Problem
    allowance: Allowance
    space: Space  # the piece of the problem's space in which the value is smooth around `x`
    x: Tree
    value: Array
    whole_g: Tree  # with its part across any manifold

    @classmethod
    def of(cls, problem: Problem, allowance: Allowance, x: Tree, value: Array, g: Tree) -> "Point":
        space = problem.space.piece(x, g)
        return cls(problem, allowance, space, x, value, space.one_sided(x, g))

    def in_own_dtype(self, tree: Tree) -> Tree:
        """Linear algebra keeps to the variables' dtype, which may be coarser than the value's."""

        def cast(leaf: Array) -> Array:
            return leaf.astype(self.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        return jax.tree.map(cast, tree)

    @property
    def g(self) -> Tree:
        return jax.tree.map(vectors.widen, self.space.tangent(self.x, self.whole_g))

    @property
    def dtype(self) -> jnp.dtype:
        return self.value.dtype

    @property
    def eps(self) -> float:
        return epsilon(self.problem.precision)

    @property
    def sizes(self) -> Tree:
        """Of the variables. One that is near zero is no guide to its own size."""
        return jax.tree.map(lambda x: jnp.maximum(jnp.abs(vectors.widen(x)), 1), self.x)

    def reach(self, v: Tree) -> Array:
        """The largest share of its size by which `v` moves a variable."""
        return vectors.norm(
            jax.tree.map(lambda v, s: abs(v) / s, v, self.sizes), jnp.inf, self.dtype
        )

    def longest(self, step: Array, v: Tree) -> Array:
        """`step`, shortened if it would move a variable further along `v` than `max_step`."""
        if self.problem.max_step is None:
            return step
        most = self.problem.max_step / vectors.norm(v, jnp.inf, self.dtype)
        return jnp.clip(step, -most, most)

    def moved(self, step: Array, v: Tree) -> Tree:
        return self.space.retract(self.x, self.longest(step, v), v)

    def sample(self, x: Tree) -> Sample:
        value, g = self.problem.value_and_grad(x)
        g = self.space.tangent(x, self.space.one_sided(x, g))
        return Sample(x, value.astype(self.dtype), jax.tree.map(vectors.widen, g))

    def can_evaluate(self, usage: Usage, count: int = 1) -> Array:
        return usage.evaluations <= self.allowance.evaluations - count


def no_usage() -> Usage:
    return Usage(jnp.int32(0), jnp.int32(0), jnp.asarray(False))


def evaluated(usage: Usage, count: Array | int = 1) -> Usage:
    return usage._replace(evaluations=usage.evaluations + count)


def denied(usage: Usage, is_wanted: Array) -> Usage:
    return usage._replace(is_spent=usage.is_spent | is_wanted)
