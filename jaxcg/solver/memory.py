"""Quasi-Newton metrics: estimates of the inverse Hessian, learnt from steps.

Each takes pairs `(s, y)` scaled so that `s·y = 1`, which keeps them in range at any scale of `f`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree

Operator: TypeAlias = Callable[[Tree], Tree]

_EXACT = jax.lax.Precision.HIGHEST  # accelerators otherwise multiply matrices in fewer bits


def _matvec(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _normalise(s: Tree, y: Tree, dtype: jnp.dtype) -> tuple[Tree, Tree, Array]:
    """The pair with `s·y = 1`, or zeros if it shows no positive curvature; and which of the two."""
    sy = vectors.dot(s, y, dtype)
    curved = jnp.isfinite(sy) & (sy > 0)
    factor = jax.lax.rsqrt(jnp.where(curved, sy, 1))
    s, y = jax.tree.map(lambda leaf: jnp.where(curved, vectors.times(factor, leaf), 0), (s, y))
    return s, y, curved


def _project(stack: Tree, v: Tree, dtype: jnp.dtype) -> Array:
    """The inner product of `v` with each stacked vector."""

    def rows(a: Array, b: Array) -> Array:
        return jnp.real(jnp.tensordot(a, jnp.conj(b), b.ndim, precision=_EXACT)).astype(dtype)

    return jax.tree.reduce(jnp.add, jax.tree.map(rows, stack, v), jnp.zeros((), dtype))


def _add_span(v: Tree, weights: Array, stack: Tree) -> Tree:
    def add(leaf: Array, rows: Array) -> Array:
        return leaf + jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision=_EXACT)

    return jax.tree.map(add, v, stack)


class Pairs(NamedTuple):
    """L-BFGS on a ring of pairs, with the two loops written as matrix products.

    The loops are triangular solves with `R[i, j] = s_i·y_j`, `i` no newer than `j` (Byrd, Nocedal
    and Schnabel 1994). `R⁻¹` is kept instead: zeroing a row and column forgets the oldest pair.
    """

    s: Tree
    y: Tree
    r_inverse: Array
    gamma: Array  # the scale of the initial matrix
    learnt: Array

    @classmethod
    def empty(cls, x: Tree, pairs: int, dtype: jnp.dtype) -> "Pairs":
        stack = jax.tree.map(lambda leaf: jnp.stack([jnp.zeros_like(vectors.widen(leaf))] * pairs), x)
        return cls(stack, stack, jnp.zeros((pairs, pairs), dtype), jnp.ones((), dtype), jnp.int32(0))

    def learn(self, s: Tree, y: Tree, initial: Operator, forget: Array) -> "Pairs":
        dtype, pairs = self.gamma.dtype, len(self.r_inverse)
        s, y, curved = _normalise(s, y, dtype)
        curved &= ~forget
        slot = self.learnt % pairs
        others = jnp.arange(pairs, dtype=jnp.int32) != slot
        kept = jnp.where(others[:, None] & others[None, :] & ~forget, self.r_inverse, 0)
        new_s, new_y = jax.tree.map(lambda rows, v: rows.at[slot].set(v), (self.s, self.y), (s, y))
        column = jnp.where(others, -_matvec(kept, _project(new_s, y, dtype)), 1)
        return Pairs(
            s=new_s,
            y=new_y,
            r_inverse=jnp.where(~others[None, :] & curved, column[:, None], kept),
            gamma=jnp.where(curved, 1 / vectors.dot(y, initial(y), dtype), self.gamma),
            learnt=jnp.where(forget, 0, self.learnt + curved.astype(jnp.int32)),
        )

    def without_newest(self) -> "Pairs":
        pairs = len(self.r_inverse)
        older = jnp.arange(pairs, dtype=jnp.int32) != (self.learnt - 1) % pairs
        return self._replace(r_inverse=jnp.where(older[None, :], self.r_inverse, 0))

    def apply(self, g: Tree, initial: Operator) -> Tree:
        dtype = self.gamma.dtype
        a = _matvec(self.r_inverse, _project(self.s, g, dtype))
        r = vectors.scale(self.gamma, initial(_add_span(g, -a, self.y)))
        b = _matvec(self.r_inverse.T, a - _project(self.y, r, dtype))
        return _add_span(r, b, self.s)


class Dense(NamedTuple):
    """BFGS with the whole matrix, for few variables."""

    inverse_hessian: Array
    learnt: Array

    @classmethod
    def empty(cls, x: Tree, dtype: jnp.dtype) -> "Dense":
        return cls(jnp.eye(len(_flatten(x, dtype)), dtype=dtype), jnp.int32(0))

    def learn(self, s: Tree, y: Tree, initial: Operator, forget: Array) -> "Dense":
        h = self.inverse_hessian
        s, y, curved = _normalise(_flatten(s, h.dtype), _flatten(y, h.dtype), h.dtype)
        curved &= ~forget
        hy = _matvec(h, y)
        yhy = jnp.sum(y * hy)
        # BFGS soon corrects a matrix that is too large, but not one that is too small, so after
        # the first scaling it is only ever scaled up (Al-Baali 1998).
        wanted = 1 / jnp.where(curved & (yhy > 0), yhy, 1)
        growth = jnp.where(self.learnt == 0, wanted, jnp.clip(wanted, 1, 100.0))
        w = (1 + growth * yhy) / 2 * s - growth * hy
        updated = growth * h + (s[:, None] * w[None, :] + w[:, None] * s[None, :])
        return Dense(
            inverse_hessian=jnp.where(forget, jnp.eye(len(s), dtype=h.dtype), updated),
            learnt=jnp.where(forget, 0, self.learnt + curved.astype(jnp.int32)),
        )

    def apply(self, g: Tree, initial: Operator) -> Tree:
        h = self.inverse_hessian
        return _unflatten(_matvec(h, _flatten(g, h.dtype)), g)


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


Memory: TypeAlias = Pairs | Dense
