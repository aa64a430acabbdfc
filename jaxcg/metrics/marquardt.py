"""The Levenberg–Marquardt step `(JᵀJ + λD²)⁻¹ Jᵀr`, within a trust region `‖D z‖ ≤ Δ` (Moré 1978).

A step that fails is shortened along its line, and not solved for again (Nocedal and Yuan 1998). So
the method is one more metric of the descent, and `J` is taken once for each iterate.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, repeat
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.column_major import in_own_order
from jaxcg._xla.products import matvec, vecmat
from jaxcg.linalg.cg import Progress, conjugate_gradients, normalised
from jaxcg.linalg.equilibration import reciprocal
from jaxcg.linalg.operators import Product
from jaxcg.linalg.qr import qr
from jaxcg.metrics.base import JACOBIAN, CurvaturePair, Metric

_POOR, _GOOD = 0.25, 0.75  # of the predicted decrease, as in Moré's paper
_NEAR, _MOST_TRIES = 1.1, 10  # times the radius, and Newton steps on λ, as there
_SMALLEST = 0.1  # of the residuals' norm, for the first radius; or of a step, for the next
_FORCING, _MOST_PRODUCTS = 1e-2, 500  # of the residual that CG may leave, and its steps


class Region(NamedTuple):
    scales: Tree  # D: the largest norm that each column has had
    radius: Array
    cost: Array  # at the iterate
    predicted: Array  # the decrease that the model predicts for the step from it
    length: Array  # of that step
    inverse_root: Array | None  # of `JᵀJ + λD²` in scaled variables, if it is factorised


class Step(NamedTuple):
    y: Tree  # D z
    predicted: Array
    inverse_root: Array | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Marquardt(Metric):
    linearised: Callable[[Tree], tuple[Array, Tree, Any]]  # x -> the cost, column norms, and more
    x: Tree = None
    free: Tree = None  # ones, and zeros for the active set

    is_quasi_newton = True

    @abc.abstractmethod
    def _step(self, model: Any, g: Tree, inverse_scales: Tree, radius: Array) -> Step: ...

    def at(self, x: Tree, restrict: Operator | None = None) -> Metric:
        ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x)
        return dataclasses.replace(self, x=x, free=ones if restrict is None else restrict(ones))

    def init(self, x: Tree, dtype: jnp.dtype) -> Region:
        zero = jnp.zeros((), dtype)
        scales = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        return Region(scales, zero, zero, zero, zero, None)

    def update_and_apply(
        self, memory: Region, pair: CurvaturePair, reset: Array, g: Tree, scale: Array
    ) -> tuple[Region, Tree]:
        dtype, (cost, norms, model) = memory.radius.dtype, in_own_order(self.linearised, self.x)
        cost, scales = cost.astype(dtype), jax.tree.map(jnp.fmax, memory.scales, norms)
        taken, size = (
            vectors.norm(vectors.product(d, v), 2, dtype)
            for d, v in ((memory.scales, pair.s), (scales, self.x))
        )
        ratio = (memory.cost - cost) / memory.predicted
        radius = first(
            (reset | ~(memory.radius > 0), jnp.maximum(size, _SMALLEST * jnp.sqrt(2 * cost))),
            (taken * _NEAR < memory.length, jnp.maximum(taken, _SMALLEST * memory.length)),
            (ratio < _POOR, taken / 2),
            (ratio > _GOOD, self._widened(memory.radius, taken)),
            default=memory.radius,
        )
        inverse = vectors.product(self.free, reciprocal(scales))
        y, predicted, root = self._step(model, g, inverse, radius)
        region = Region(scales, radius, cost, predicted, vectors.norm(y, 2, dtype), root)
        return region, vectors.scale(scale, vectors.product(inverse, y))

    def _widened(self, radius: Array, taken: Array) -> Array:
        return jnp.maximum(radius, 2 * taken)

    @property
    def extent(self) -> int:
        return JACOBIAN


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Factorised(_Marquardt):
    """Its model is the triangle of `[J r]`, over the real and imaginary parts in turn."""

    def init(self, x: Tree, dtype: jnp.dtype) -> Region:
        n = vectors.real_size(x)
        return super().init(x, dtype)._replace(inverse_root=jnp.zeros((n, n), dtype))

    def apply(self, memory: Region, g: Tree) -> Tree:
        # The certifier's CG needs it definite for the active set too.
        root = memory.inverse_root
        inverse = _flattened(reciprocal(memory.scales), g, memory.radius.dtype)
        assert root is not None
        scaled = inverse * vectors.to_real_vector(g, root.dtype)
        return vectors.from_real_vector(inverse * vecmat(matvec(root, scaled), root), g)

    def _step(self, model: Array, g: Tree, inverse_scales: Tree, radius: Array) -> Step:
        inverse = _flattened(inverse_scales, g, radius.dtype)
        n, model = len(inverse), model.astype(radius.dtype)
        columns, q = model[:n, :n].T * inverse[:, None], model[:n, n]
        # The residuals' part is taken at unit length, to keep its square in range.
        unit, length = normalised(q)

        def solve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            tries, damping, *_ = state
            roots = jnp.where(inverse > 0, jnp.sqrt(damping), 1)
            stacked = jnp.block([[columns, jnp.diag(roots)], [unit[None], jnp.zeros_like(q[None])]])
            # The lower block of Q is that of the matrix times R⁻¹.
            basis, triangle = qr(stacked)
            root = basis[:n, n:] / roots[None]
            y = length * vecmat(triangle[:n, n], root)
            direction, size = normalised(y)
            # Newton's step for 1/‖y‖ = 1/Δ never passes the root.
            damping += (size / radius - 1) / jnp.sum(jnp.square(matvec(root, direction)))
            return jnp.where(size > _NEAR * radius, tries + 1, _MOST_TRIES), damping, y, root

        start = jnp.int32(0), jnp.full_like(radius, vectors.epsilon(g) ** 1.5), q, columns
        _, _, y, root = repeat(lambda state: state[0] < _MOST_TRIES, solve, start, (q, self.x))
        change = vecmat(y, columns)
        like = jax.tree.map(vectors.widen, g)
        return Step(vectors.from_real_vector(y, like), jnp.sum(change * (q - change / 2)), root)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MatrixFree(_Marquardt):
    """By CG, with `λ = ‖D⁻¹g‖ / Δ`, which keeps the step in the region and vanishes at the end."""

    product: Callable[[Tree, Tree], Tree]  # x, v -> JᵀJ v

    def apply(self, memory: Region, g: Tree) -> Tree:
        inverse = reciprocal(memory.scales)
        return vectors.product(inverse, vectors.product(inverse, g))

    def _widened(self, radius: Array, taken: Array) -> Array:
        return 4 * radius  # the step is well inside it, and yet damped

    def _step(self, model: None, g: Tree, inverse_scales: Tree, radius: Array) -> Step:
        b, length = normalised(vectors.product(inverse_scales, g))
        damping = length / radius

        def operator(v: Tree, usage: None) -> Product:
            z = optax.tree.cast_like(vectors.product(inverse_scales, v), self.x)
            hv = vectors.product(inverse_scales, self.product(self.x, z))
            return Product(vectors.combine(1, hv, damping, v), 0.0, usage)

        def goes_on(progress: Progress) -> Array:
            return (progress.residual > _FORCING) & (progress.steps < _MOST_PRODUCTS)

        y, _, end, _ = conjugate_gradients(operator, None, b, goes_on, vectors.epsilon(g), None)
        energy = end.energy + damping * vectors.dot(y, y, radius.dtype)
        return Step(vectors.scale(length, y), length * (length * energy) / 2, None)


def _flattened(weights: Tree, like: Tree, dtype: jnp.dtype) -> Array:
    return vectors.to_real_vector(vectors.for_both_parts(weights, like), dtype)
