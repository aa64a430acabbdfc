"""A learnt scale for each variable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select, when
from jaxcg._vectors import Operator, Tree
from jaxcg.solver.memory.secant import normalise

_PERIOD = 8  # iterations between reviews of the weights
_DECAY = 0.9  # per iteration, of the sums of squares
_LARGEST_CHANGE = 10.0  # of a weight in one review
_LIFETIME = 256  # iterations; weights shape the steps that judge them, so bad ones can persist


class Diagonal(NamedTuple):
    """Weights `√(Σs² / Σy²)` over recent steps: the inverse Hessian, if that is diagonal.

    Changing the metric costs CG its conjugacy, so new weights are adopted, with a restart, only
    when they explain the steps much better than those in use.
    """

    weights: Tree
    ss: Tree
    yy: Tree
    learnt: Array  # pairs since the weights last changed

    @classmethod
    def empty(cls, x: Tree) -> "Diagonal":
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        return cls(jax.tree.map(jnp.ones_like, zeros), zeros, zeros, jnp.int32(0))

    def learn(self, s: Tree, y: Tree, initial: Operator, forget: Array) -> "Diagonal":
        s, y, _ = normalise(s, y, vectors.scalar_dtype(s))
        squares = jax.tree.map(lambda leaf: jnp.real(leaf * jnp.conj(leaf)), (s, y))
        learnt = self.learnt + 1
        due = forget | (learnt % _PERIOD == 0)
        weights, learnt = when(due, lambda _: self._review(squares, forget), (self.weights, learnt))
        ss, yy = vectors.combine(_DECAY, (self.ss, self.yy), 1, squares)
        return Diagonal(weights, ss, yy, learnt)

    def apply(self, g: Tree, initial: Operator) -> Tree:
        return jax.tree.map(vectors.times, self.weights, g)

    def _review(self, newest: tuple[Tree, Tree], forget: Array) -> tuple[Tree, Array]:
        s_size, y_size = _sizes(self.weights, self.ss, self.yy)

        def propose(old: Array, ss: Array, yy: Array) -> Array:
            old = vectors.times(jnp.sqrt(s_size) / jnp.sqrt(y_size), old)
            new = jnp.clip(
                jnp.sqrt(ss) / jnp.sqrt(yy), old / _LARGEST_CHANGE, old * _LARGEST_CHANGE
            )
            return jnp.where(yy > 0, new, old)

        proposed = jax.tree.map(propose, self.weights, self.ss, self.yy)

        def gain(ss: Tree, yy: Tree) -> Array:
            (a, b), (c, d) = _sizes(self.weights, ss, yy), _sizes(proposed, ss, yy)
            return (a * b) / (c * d)

        # The newest step had no part in the proposal, so it tells a real scale from a passing one.
        adopt = (gain(self.ss, self.yy) > 3) & (gain(*newest) > 2)
        weighted = vectors.total(lambda w: jnp.abs(w - 1), self.weights, dtype=s_size.dtype) > 0
        drop = forget | (weighted & (self.learnt >= _LIFETIME))
        uniform = jax.tree.map(jnp.ones_like, proposed)
        weights = select(drop, uniform, select(adopt, proposed, self.weights))
        return weights, jnp.where(adopt | drop, 0, self.learnt + 1)


def _sizes(weights: Tree, ss: Tree, yy: Tree) -> tuple[Array, Array]:
    """`s·W⁻¹s` and `y·Wy`. Their product is least when `Wy` is parallel to `s`."""
    dtype = vectors.scalar_dtype(weights)
    return vectors.total(jnp.divide, ss, weights, dtype=dtype), vectors.dot(yy, weights, dtype)
