"""The certifier's Hessian at a solution, over the variables that are free to move."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._checks import static
from jaxcg._control import repeat
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.staging import Staged
from jaxcg.certify import Allowance, Problem, noise
from jaxcg.certify.hessian import operator_at
from jaxcg.certify.point import Point, no_usage
from jaxcg.linalg.equilibration import reciprocal
from jaxcg.linalg.operators import LinearOperator, Product
from jaxcg.objective.autodiff import Curvature
from jaxcg.solver.method import Method
from jaxcg.spaces import Curved, Space

_AGREES = 0.01  # the share by which a curvature may miss a difference: the accuracy promised
_SHRINK = 4  # of a step between two comparisons, so that both cannot agree by one chance


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hessian:
    function: Staged  # x -> value, uphill gradient, ...
    product: Staged | None  # x, v -> H v, if autodiff can give it
    preconditioner: Operator | None
    space: Space
    x: Tree
    value: Array
    g: Tree
    across: Tree | None  # the curvature that stands in across any manifolds
    is_reliable: bool = static()  # whether the products are autodiff's, and cannot be false

    @classmethod
    def of(cls, function: Staged, method: Method, x: Tree, value: Array, g: Tree) -> "Hessian":
        space, curvature = method.space, Curvature.of(function)
        given = method.directions.metric.at(x).users_preconditioner
        hessian = cls(
            function, curvature.product, given, space, x, value, g, None, curvature.is_reliable
        )
        if not isinstance(space, Curved):
            return hessian
        # Each leaf's own typical curvature spoils no condition number.
        means = space.geometry.leaf_means
        random = vectors.scattered(x, 0)
        fixed = lax.stop_gradient(hessian)
        across = means(fixed.operator()(vectors.product(means(random), random), None).value)
        return dataclasses.replace(hessian, across=lax.stop_gradient(across))

    @property
    def eps(self) -> float:
        return vectors.epsilon(self.x)

    def restrict(self, v: Tree) -> Tree:
        """`v` without the variables of the active set."""
        space = self.space.rest if isinstance(self.space, Curved) else self.space
        return space.project(self.x, self.g, v)

    def operator(self, falls_back: bool = False) -> LinearOperator:
        """Autodiff's products if there are any, or only while they will do if it `falls_back`."""
        at, zero = self._point(falls_back), jnp.zeros((), vectors.scalar_dtype(self.x))
        measured = noise.Noise(zero, zero, zero)
        if self.product is None or not at.problem.has_reliable_products:
            measured, _ = noise.measure(at, no_usage())
        whole, _ = operator_at(at, measured, no_usage())

        def operator(v: Tree, usage: Tree) -> Product:
            v = self.restrict(v)
            hv, error, _ = whole(v, no_usage())
            if self.product is None:  # a difference to one side is too rough in float32
                hv = vectors.combine(0.5, hv, -0.5, whole(vectors.scale(-1, v), no_usage()).value)
            return Product(self.restrict(self._filled_in(hv, self.across, v)), error, usage)

        return operator

    def times(self, v: Tree) -> Tree:
        """`H v` for autodiff to differentiate, which differences cannot serve."""
        if self.product is None:
            return vectors.scale(jnp.nan * self.value, v)
        return self.operator()(v, None).value

    def precondition(self, r: Tree) -> Tree:
        assert self.preconditioner is not None
        z = self.space.tangent(self.x, self.preconditioner(self.space.tangent(self.x, r)))
        return self._filled_in(z, reciprocal(self.across), r)

    def moved(self, step: Array, v: Tree) -> "Hessian":
        x = self.space.retract(self.x, step, self.space.project(self.x, self.g, v))
        value, g = self.function(x)[:2]
        return dataclasses.replace(self, x=x, value=value, g=g)

    def agrees_with_differences(self, v: Tree, curvature: Callable[[Tree], Array]) -> Array:
        """Whether the gradient changes over steps `s` along `v` as `curvature(s) = sᵀHs` says.

        The steps shrink until two in a row agree.
        """
        at, v = self._point(), self.space.project(self.x, self.g, v)

        def compare(state: tuple[Array, Array]) -> tuple[Array, Array]:
            step, agreed = state
            ahead, behind = (at.sample(at.moved(way * step, v)) for way in (1, -1))
            s = at.space.tangent(at.x, vectors.difference(ahead.x, behind.x))
            found = vectors.dot(s, vectors.difference(ahead.g, behind.g), at.dtype)
            expected = curvature(s)
            agrees = jnp.abs(found - expected) < _AGREES * jnp.abs(expected)
            # Rounding or a bound may have cut from the step just the variables that would disagree.
            agrees &= expected / step / step / (4 * whole) > 1 - 2 * _AGREES
            is_lost = vectors.sum_abs(s, at.dtype) == 0
            return jnp.where(is_lost, 0, step / _SHRINK), jnp.where(agrees, agreed + 1, 0)

        reach, whole = at.reach(v), curvature(v)
        # The first step is as long as the variables, or raises the value by as much as it is.
        first = jnp.maximum(1 / reach, jnp.sqrt(jnp.abs(at.value / whole))) / _SHRINK**2
        start = jnp.where(jnp.isfinite(first), first, 0), jnp.int32(0)
        _, agreed = repeat(lambda state: (state[0] > 0) & (state[1] < 2), compare, start, (v, at.x))
        return (agreed == 2) | (reach == 0)

    def _point(self, falls_back: bool = False) -> Point:
        problem = Problem(
            value_and_grad=lambda x: self.function(x)[:2],
            value=lambda x: self.function(x)[0],
            product=self.product,
            precision=vectors.coarsest_dtype((self.x, self.value)),
            space=self.space,
            has_reliable_products=self.is_reliable or not falls_back,
        )
        value = self.value.astype(vectors.scalar_dtype((self.value, self.x)))
        return Point.of(problem, Allowance(), self.x, value, self.g)

    def _filled_in(self, along: Tree, factor: Tree | None, v: Tree) -> Tree:
        """With a multiple of the part of `v` across any manifolds.

        That keeps `H` from being singular, and makes derivatives of a solve follow the manifolds.
        """
        if factor is None:
            return along
        normal = vectors.difference(v, self.space.tangent(self.x, v))
        return vectors.combine(1, along, 1, vectors.product(factor, normal))
