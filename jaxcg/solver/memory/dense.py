"""Full BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._vectors import Tree
from jaxcg.solver.memory.secant import matvec, normalise


class Dense(NamedTuple):
    """BFGS with the whole matrix, for few variables."""

    inverse_hessian: Array
    learnt: Array

    @classmethod
    def empty(cls, x: Tree, dtype: jnp.dtype) -> "Dense":
        return cls(jnp.eye(len(_flatten(x, dtype)), dtype=dtype), jnp.int32(0))

    def learn(self, s: Tree, y: Tree, forget: Array) -> "Dense":
        h = self.inverse_hessian
        s, y = _flatten(s, h.dtype), _flatten(y, h.dtype)
        s, y, curved = normalise(s, y, jnp.sum(s * y))
        curved &= ~forget
        hy = matvec(h, y)
        yhy = jnp.sum(y * hy)
        # BFGS soon corrects a matrix that is too large, but not one that is too small, so after
        # the first scaling it is only ever scaled up (Al-Baali 1998).
        wanted = 1 / jnp.where(curved & (yhy > 0), yhy, 1)
        growth = jnp.where(self.learnt == 0, wanted, jnp.clip(wanted, 1, 1e4))
        w = (1 + growth * yhy) / 2 * s - growth * hy
        if len(s) > 32:  # otherwise XLA would compute both afresh for every entry of the matrix
            s, w = jax.lax.optimization_barrier(jnp.stack([s, w]))
        updated = growth * h + (s[:, None] * w[None, :] + w[:, None] * s[None, :])
        return Dense(
            inverse_hessian=jnp.where(forget, jnp.eye(len(s), dtype=h.dtype), updated),
            learnt=jnp.where(forget, 0, self.learnt + curved.astype(jnp.int32)),
        )

    def apply(self, g: Tree) -> Tree:
        h = self.inverse_hessian
        return _unflatten(matvec(h, _flatten(g, h.dtype)), g)


def _parts(tree: Tree) -> Tree:
    """`tree` with every complex leaf split into its real and imaginary parts."""
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), tree)


def _flatten(tree: Tree, dtype: jnp.dtype) -> Array:
    return jnp.concatenate([part.ravel().astype(dtype) for part in jax.tree.leaves(_parts(tree))])


def _unflatten(flat: Array, like: Tree) -> Tree:
    parts, structure = jax.tree.flatten(_parts(like))
    pieces = jnp.split(flat, np.cumsum([part.size for part in parts])[:-1])
    shaped = [a.reshape(b.shape).astype(b.dtype) for a, b in zip(pieces, parts, strict=True)]
    joined = structure.unflatten(shaped)
    return jax.tree.map(lambda _, p: jax.lax.complex(*p) if len(p) == 2 else p[0], like, joined)
