"""The function to minimise, as a method evaluates it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg import certify
from jaxcg._checks import static
from jaxcg._control import like
from jaxcg._vectors import Tree
from jaxcg._xla.column_major import in_own_order
from jaxcg._xla.staging import Staged
from jaxcg.line_search.base import LineSearch
from jaxcg.objective.autodiff import Curvature


class Evaluation(NamedTuple):
    x: Tree
    value: Array
    g: Tree  # conjugated, so that it points uphill
    aux: Any = None
    has_gradient: Array | bool = True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    full: Staged  # x -> value, uphill gradient, aux
    value_only: Staged | None
    curvature: Curvature | None  # traced when it is first needed
    backtracks: bool = static()  # whether searches try values alone
    newton_first: bool = static()  # whether each search starts from Newton's step

    @classmethod
    def for_search(
        cls, search: LineSearch, full: Staged, value_only: Callable[[], Staged | None]
    ) -> "Objective":
        """With only the functions that this search needs traced."""
        value = value_only() if search._values_only else None
        curvature = Curvature.of(full) if search._newton_first else None
        functions = full.detachable(), value and value.detachable(), curvature
        return cls(*functions, value is not None, search._newton_first)

    def with_curvature(self) -> "Objective":
        return dataclasses.replace(self, curvature=self.curvature or Curvature.of(self.full))

    @property
    def branches(self) -> bool:
        """Whether a pass must branch to evaluate it."""
        return self.backtracks or self.newton_first

    def curvature_along(self, x: Tree, d: Tree, dtype: jnp.dtype) -> Array:
        """`d·Hd`, or zero if that is not known."""
        if self.curvature is None or self.curvature.product is None:
            return jnp.zeros((), dtype)
        return vectors.dot(self.curvature.product(x, optax.tree.cast_like(d, x)), d, dtype)

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        return in_own_order(self.full, x)[:2]

    def value(self, x: Tree) -> Array:
        return self.value_and_grad(x)[0] if self.value_only is None else self.value_only(x)

    def for_certifier(self) -> Callable[..., certify.Problem]:
        curvature = self.curvature or Curvature.of(self.full)
        return functools.partial(
            certify.Problem,
            self.value_and_grad,
            self.value,
            curvature.product,
            has_reliable_products=curvature.is_reliable,
            saturates=curvature.saturates,
        )

    def evaluate(self, x: Tree, needs_gradient: Array, last: Evaluation) -> Evaluation:
        """`last` gives the types, and stands in for an aux that is not computed."""
        full = functools.partial(in_own_order, self.full)
        if self.value_only is None or not self.backtracks:
            return Evaluation(x, *full(x))
        value_only = functools.partial(in_own_order, self.value_only)
        blank = last.value, optax.tree.zeros_like(last.g), last.aux
        output = lax.cond(
            needs_gradient,
            lambda: like(full(x), blank),
            lambda: like((value_only(x), *blank[1:]), blank),
        )
        return Evaluation(x, *output, has_gradient=needs_gradient)
