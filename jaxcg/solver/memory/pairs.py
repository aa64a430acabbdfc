"""Limited-memory BFGS."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import is_split, lane_max, when
from jaxcg._vectors import FULL_PRECISION, Operator, Tree


def _matvec(matrix: Array, vector: Array) -> Array:
    if len(vector) <= 8:  # written out, it fuses with its neighbours
        return functools.reduce(jnp.add, (matrix[:, j] * v for j, v in enumerate(vector)))
    return jnp.matmul(matrix, vector, precision=FULL_PRECISION)


def _normalise(s: Tree, y: Tree, sy: Array) -> tuple[Tree, Tree, Array]:
    """The pair with `s·y = 1`, which is in range at any scale of `f`, and whether it is usable.

    A pair that shows no positive curvature becomes zeros.
    """
    curved = jnp.isfinite(sy) & (sy > 0)
    factor = jax.lax.rsqrt(jnp.where(curved, sy, 1))
    s, y = jax.tree.map(lambda leaf: jnp.where(curved, vectors.times(factor, leaf), 0), (s, y))
    return s, y, curved


def _add_span(v: Tree, weights: Array, stack: Tree) -> Tree:
    def add(leaf: Array, rows: Array) -> Array:
        return leaf + jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision=FULL_PRECISION)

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
        stack = jax.tree.map(
            lambda leaf: jax.lax.broadcast(jnp.zeros_like(vectors.widen(leaf)), (pairs,)), x
        )
        return cls(
            stack, stack, jnp.zeros((pairs, pairs), dtype), jnp.ones((), dtype), jnp.int32(0)
        )

    def learn(self, s: Tree, y: Tree, initial: Operator, forget: Array) -> "Pairs":
        dtype, pairs = self.gamma.dtype, len(self.r_inverse)
        s, y, curved = _normalise(s, y, vectors.dot(s, y, dtype))
        curved &= ~forget
        slot = self.learnt % pairs
        others = jnp.arange(pairs, dtype=jnp.int32) != slot
        kept = jnp.where(others[:, None] & others[None, :] & ~forget, self.r_inverse, 0)

        def store(stacks: Tree) -> Tree:
            return jax.tree.map(lambda rows, v: rows.at[slot].set(v), stacks, (s, y))

        # Outside a branch, XLA would copy the stacks of every leaf with two axes or more.
        new_s, new_y = when(lane_max(curved), store, (self.s, self.y))
        column = jnp.where(others, -_matvec(kept, self._project(new_s, y)), 1)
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
        a = _matvec(self.r_inverse, self._project(self.s, g))
        r = vectors.scale(self.gamma, initial(_add_span(g, -a, self.y)))
        b = _matvec(self.r_inverse.T, a - self._project(self.y, r))
        return _add_span(r, b, self.s)

    def _project(self, stack: Tree, v: Tree) -> Array:
        """The inner product of `v` with each stacked vector."""
        zeros = jnp.zeros(len(self.r_inverse), self.gamma.dtype)

        def rows(a: Array, b: Array) -> Array:
            everywhere = jax.typeof(b).sharding.update(spec=jax.P()) if is_split(b) else None
            products = jnp.tensordot(
                a, jnp.conj(b), b.ndim, precision=FULL_PRECISION, out_sharding=everywhere
            )
            return jnp.real(products).astype(zeros.dtype)

        return jax.tree.reduce(jnp.add, jax.tree.map(rows, stack, v), zeros)
