"""Full BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select
from jaxcg._kernel import one_kernel
from jaxcg._sums import column_sums
from jaxcg._vectors import Tree

_FEW = 16  # variables, up to which a kernel costs more to launch than to run


class Dense(NamedTuple):
    """BFGS with the whole matrix, for few variables."""

    inverse_hessian: Array
    learnt: Array

    @classmethod
    def empty(cls, x: Tree, dtype: jnp.dtype) -> "Dense":
        identity = np.eye(vectors.real_size(x), dtype=dtype)  # a constant needs no kernel
        return cls(jnp.asarray(identity), jnp.int32(0))

    def learn_and_apply(
        self, s: Tree, y: Tree, g: Tree, scale: Array, forget: Array
    ) -> tuple["Dense", Tree]:
        """The matrix after the step `s`, and its product with `scale * g`.

        The new matrix is `growth H + s wᵀ + w sᵀ`. The product is taken from those parts, so that
        `H` is read once and then overwritten.
        """
        h, like = self.inverse_hessian, g
        s, y, g = (vectors.to_real_vector(tree, h.dtype) for tree in (s, y, g))
        hy, hg = _products(h, scale * y, scale * g)

        def terms(s: Array, y: Array, g: Array, hy: Array) -> list[Array]:
            # Each has one factor of `scale`, which keeps it in range at any scale of `f`.
            return [s * (scale * y), y * hy, s * (scale * g), g * hy]

        sums = vectors.totals(terms, s, y, g, hy, dtype=h.dtype)
        update = _update(self.learnt, forget, scale, *sums)
        s, hy = (jnp.where(update.curved, v, 0) for v in (s, hy))
        w = update.rho * (update.lift * (scale * s) - update.growth * hy)
        z = update.growth * hg + (update.wg * s + update.sg * w)
        if len(s) > _FEW:  # otherwise XLA would compute both afresh for every entry of the matrix
            s, w = jax.lax.optimization_barrier(jnp.stack([s, w]))
        h = update.growth * h + (s[:, None] * w[None, :] + w[:, None] * s[None, :])
        h, z = select(forget, (jnp.eye(len(s), dtype=h.dtype), scale * g), (h, z))
        return Dense(h, update.learnt), vectors.from_real_vector(z, like)


class _Update(NamedTuple):
    """The scalars of an update, in which `w = rho scale (lift s − growth Hy)`."""

    curved: Array  # a step that shows no positive curvature leaves the matrix as it is
    learnt: Array
    growth: Array
    rho: Array
    lift: Array
    sg: Array
    wg: Array


@one_kernel
def _update(
    learnt: Array, forget: Array, scale: Array, sy: Array, yhy: Array, sg: Array, ghy: Array
) -> _Update:
    curved = jnp.isfinite(sy) & (sy > 0) & jnp.isfinite(yhy) & ~forget
    sy = jnp.where(curved, sy, 1)
    yhy, sg, ghy = (jnp.where(curved, product, 0) for product in (yhy, sg, ghy))
    # BFGS soon corrects a matrix that is too large, but not one that is too small, so after the
    # first scaling it is only ever scaled up (Al-Baali 1998).
    wanted = jnp.where(yhy > 0, sy / yhy, 1)
    growth = jnp.where(learnt == 0, wanted, jnp.clip(wanted, 1, 1e4))
    rho, lift = 1 / sy, (1 + growth * yhy / sy) / 2
    wg = scale * (rho * (lift * sg - growth * ghy))
    learnt = jnp.where(forget, 0, learnt + jnp.int32(curved))
    return _Update(curved, learnt, growth, rho, lift, sg, wg)


def _products(h: Array, *columns: Array) -> list[Array]:
    """A symmetric matrix times each of the columns, in one read of it."""
    if len(h) <= _FEW:
        return column_sums([h * v[:, None] for v in columns])
    return list(jnp.matmul(jnp.stack(columns), h, precision=vectors.FULL_PRECISION))
