"""The function to minimise, as the compiled drivers evaluate it."""

import dataclasses
import functools
from collections.abc import Callable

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
from jaxcg.solver.autodiff import has_sure_products, hessian_product, saturates
from jaxcg.solver.trial import Evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    full: Staged  # x -> value, uphill gradient, aux
    value_only: Staged | None  # for searches that backtrack
    # x, v -> H v. It is staged here only if compiled code must not differentiate `full`.
    own_product: Staged | None
    newton_first: bool = static()  # whether each search starts from Newton's step

    @classmethod
    def for_search(
        cls,
        search: LineSearch,
        full: Staged,
        value_only: Callable[[], Staged | None],
        x: Tree,
        certifies: bool = True,
    ) -> "Objective":
        """With only the functions that this search, and any certifier, need traced."""
        is_needed = full.has_derivative_rules and (certifies or search._newton_first)
        return cls(
            full,
            value_only() if search._values_only else None,
            hessian_product(full, x) if is_needed else None,
            search._newton_first,
        )

    @property
    def branches(self) -> bool:
        """Whether a pass must branch to evaluate it."""
        return self.value_only is not None or self.newton_first

    @property
    def programs(self) -> tuple[Staged, ...]:
        """Those whose gradients add up to its own."""
        return (self.full,)

    def product(self, x: Tree) -> Callable[[Tree, Tree], Tree] | None:
        """`x, v -> H v` for vectors like `x`, if autodiff can give it."""
        return self.own_product if self.full.has_derivative_rules else hessian_product(self.full, x)

    def curvature(self, x: Tree, d: Tree, dtype: jnp.dtype) -> Array:
        """`d·Hd`, or zero if that is not known."""
        product = self.product(x)
        if product is None:
            return jnp.zeros((), dtype)
        return vectors.dot(product(x, optax.tree.cast_like(d, x)), d, dtype)

    def value_and_grad(self, x: Tree) -> tuple[Array, Tree]:
        return in_own_order(self.full, x)[:2]

    def for_certifier(self, x: Tree) -> Callable[..., certify.Problem]:
        return functools.partial(
            certify.Problem,
            self.value_and_grad,
            lambda x: self.value_and_grad(x)[0],
            self.product(x),
            has_sure_products=all(map(has_sure_products, self.programs)),
            saturates=any(map(saturates, self.programs)),
        )

    def evaluate(self, x: Tree, needs_gradient: Array, last: Evaluation) -> Evaluation:
        """`last` gives the types, and stands in for an aux that is not computed."""
        full = functools.partial(in_own_order, self.full)
        if self.value_only is None:
            return Evaluation(x, *full(x))
        value_only = functools.partial(in_own_order, self.value_only)
        blank = last.value, optax.tree.zeros_like(last.g), last.aux
        output = lax.cond(
            needs_gradient,
            lambda: like(full(x), blank),
            lambda: like((value_only(x), *blank[1:]), blank),
        )
        return Evaluation(x, *output, has_gradient=needs_gradient)
