"""BFGS with the whole matrix, for few variables (Nocedal and Wright, section 6.1)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select
from jaxcg._vectors import Tree
from jaxcg._xla import buffers
from jaxcg._xla.kernels import one_kernel
from jaxcg._xla.products import symmetric_products
from jaxcg.metrics.base import DENSE, CurvaturePair, Metric

_MOST_GROWTH = 1e4  # of the matrix in one step, against a pair that is all rounding error


class Matrix(NamedTuple):
    inverse_hessian: Array
    updates: Array  # since the last reset


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BFGS(Metric):
    is_quasi_newton = True

    def init(self, x: Tree, dtype: jnp.dtype) -> Matrix:
        return Matrix(jnp.asarray(np.eye(vectors.real_size(x), dtype=dtype)), jnp.int32(0))

    def apply(self, memory: Matrix, g: Tree) -> Tree:
        h = memory.inverse_hessian
        (product,) = symmetric_products(h, vectors.to_real_vector(g, h.dtype))
        return vectors.from_real_vector(product, jax.tree.map(vectors.widen, g))

    def update_and_apply(
        self, memory: Matrix, pair: CurvaturePair, reset: Array, g: Tree, scale: Array
    ) -> tuple[Matrix, Tree]:
        """The new matrix is `growth H + s wᵀ + w sᵀ`.

        Its product is taken from those parts, so that `H` is read once and then overwritten.
        """
        h, like = memory.inverse_hessian, g
        s, y, g = (vectors.to_real_vector(tree, h.dtype) for tree in (*pair, g))
        hy, hg = symmetric_products(h, scale * y, scale * g)

        def terms(s: Array, y: Array, g: Array, hy: Array, hg: Array) -> list[Array]:
            # Each has one factor of `scale`, which keeps it in range at any scale of `f`.
            return [s * (scale * y), y * hy, s * (scale * g), g * hy, (g - y) * (hg - hy)]

        sums = vectors.totals(terms, s, y, g, hy, hg, dtype=h.dtype)
        update = _coefficients(memory.updates, reset, scale, *sums)
        s, hy = (jnp.where(update.curved, v, 0) for v in (s, hy))
        w = update.rho * (update.lift * (scale * s) - update.growth * hy)
        z = update.growth * hg + (update.wg * s + update.sg * w)
        s, w = buffers.factors(s, w)
        # A reset keeps the variables' units, unless there has been no step since the last.
        units = jnp.abs(jnp.diagonal(h))
        units = jnp.where((units > 0) & (units < jnp.inf) & (memory.updates > 0), units, 1)
        h = update.growth * h + (s[:, None] * w[None, :] + w[:, None] * s[None, :])
        blank = jnp.where(jnp.eye(len(s), dtype=bool), units[None, :], 0)
        h, z = select(reset, (blank, units * (scale * g)), (h, z))
        return Matrix(h, update.count), vectors.from_real_vector(z, like)

    def is_blank(self, memory: Matrix) -> Array:
        return memory.updates == 0

    @property
    def extent(self) -> int:
        return DENSE


class _Update(NamedTuple):
    """The scalars of an update, in which `w = rho scale (lift s − growth Hy)`."""

    curved: Array  # a step that shows no positive curvature leaves the matrix as it is
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    growth: Array
    rho: Array
    lift: Array
    sg: Array
    wg: Array


@one_kernel
def _coefficients(
    updates: Array,
    reset: Array,
    scale: Array,
    sy: Array,
    yhy: Array,
    sg: Array,
    ghy: Array,
    g0hg0: Array,
) -> _Update:
    curved = jnp.isfinite(sy) & (sy > 0) & jnp.isfinite(yhy) & ~reset
    sy = jnp.where(curved, sy, 1)
    yhy, sg, ghy, g0hg0 = (jnp.where(curved, product, 0) for product in (yhy, sg, ghy, g0hg0))
    # BFGS soon corrects a matrix that is too large, but not one that is too small, so after the
    # first scaling it is only ever scaled up (Al-Baali 1998). The factor is the geometric mean of
    # Oren's two, `s·y / y·Hy` and `s·H⁻¹s / s·y`, in which `s` is taken to lie along `H g0`.
    least = jnp.where(yhy > 0, sy / yhy, 1)
    most = jnp.where(g0hg0 > 0, (sg - sy) / g0hg0, 0) * ((sg - sy) / sy)
    mean = jnp.sqrt(least * jnp.maximum(most, least))
    growth = jnp.where(updates == 0, least, jnp.clip(mean, 1, _MOST_GROWTH))
    rho, lift = 1 / sy, (1 + growth * yhy / sy) / 2
    wg = scale * (rho * (lift * sg - growth * ghy))
    count = jnp.where(reset, 0, updates + jnp.int32(curved))
    return _Update(curved, count, growth, rho, lift, sg, wg)
