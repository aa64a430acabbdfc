"""A learnt scale for each variable."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select, when
from jaxcg._vectors import Tree

# Gives `s` and `y`. As operands of a branch, they would be computed even when it is skipped.
Secant: TypeAlias = Callable[[], tuple[Tree, Tree]]

# Periods are powers of two, since XLA would give each remainder a kernel of its own.
_PERIOD = 4  # samples between reviews of the weights
_ATTENTION = 32  # iterations after a change of weights in which every step is a sample
_STRIDE = 4  # iterations between samples after that
_DECAY = 0.9  # per sample, of the sums of squares
_LARGEST_CHANGE = 10.0  # of a weight in one review
_LIFETIME = 256  # iterations; weights shape the steps that judge them, so bad ones can persist
_MOST_CHANGES = 32  # a real scale is found in fewer
_AGE_BITS = 24  # of `learnt`


class Diagonal(NamedTuple):
    """Weights `√(Σs² / Σy²)` over recent steps: the inverse Hessian, if that is diagonal.

    Changing the metric costs CG its conjugacy, so new weights must prove themselves on a step that
    had no part in them. Their misfit, `(s·W⁻¹s)(y·Wy) / (s·y)²`, is 1 if `Wy` is parallel to `s`.
    They are adopted, with a restart, if they remove a larger factor of it than they leave.

    Weights that never settle are chasing a front that moves through the variables. They are
    dropped, and only a stark scale revives them.
    """

    weights: Tree
    ss: Tree
    yy: Tree
    learnt: Array  # two counts: the changes of weights, and the pairs since the last

    @property
    def age(self) -> Array:
        return self.learnt & (2**_AGE_BITS - 1)

    @classmethod
    def empty(cls, x: Tree) -> "Diagonal":
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        return cls(jax.tree.map(jnp.ones_like, zeros), zeros, zeros, jnp.int32(0))

    def learn(self, secant: Secant, sy: Array, moved: Array, forget: Array) -> "Diagonal":
        counted = self._replace(learnt=self.learnt + jnp.int32(moved))
        stride = jnp.where(counted.age > _ATTENTION, _STRIDE, 1)
        share = jnp.where((sy > 0) & jnp.isfinite(sy), 1 / sy, 0)

        def is_due(period: Array) -> Array:
            return forget | (counted.age & (period - 1) == 0)

        def sample(old: Diagonal) -> Diagonal:
            weights, learnt = when(
                is_due(_PERIOD * stride),
                lambda _: old._review(_squares(secant, share), forget),
                (old.weights, old.learnt),
            )
            # The count is never negative, but it orders this write after the review's reads.
            decay = jnp.where(learnt < 0, 0, _DECAY)
            ss, yy = vectors.combine(decay, (old.ss, old.yy), 1, _squares(secant, share))
            return Diagonal(weights, ss, yy, learnt)

        return when(moved & is_due(stride), sample, counted)

    def apply(self, g: Tree) -> Tree:
        return jax.tree.map(vectors.times, self.weights, g)

    def _review(self, newest: tuple[Tree, Tree], forget: Array) -> tuple[Tree, Array]:
        dtype = vectors.scalar_dtype(self.weights)
        sws, ywy, weighted = vectors.totals(_misfit_terms, self.weights, *newest, dtype=dtype)

        def propose(old: Array, ss: Array, yy: Array) -> Array:
            # At the level of the old weights, and in range at any scale of the function.
            new = jnp.sqrt(vectors.times(ywy, ss) / vectors.times(sws, yy))
            new = jnp.clip(new, old / _LARGEST_CHANGE, old * _LARGEST_CHANGE)
            return jnp.where(yy > 0, new, old)

        proposed = jax.tree.map(propose, self.weights, self.ss, self.yy)
        after = vectors.totals(_misfit_terms, proposed, *newest, dtype=dtype)
        left = after[0] * after[1]
        changes = self.learnt >> _AGE_BITS
        dormant = changes >= _MOST_CHANGES
        adopt = sws * ywy > left * jnp.maximum(left, jnp.where(dormant, 30, 2))
        drop = forget | ((weighted > 0) & (self.age > _LIFETIME))
        drop |= adopt & (changes == _MOST_CHANGES - 1)
        changes = jnp.where(dormant, jnp.where(drop, changes, 0), changes + 1)
        uniform = jax.tree.map(jnp.ones_like, proposed)
        weights = select(drop, uniform, select(adopt, proposed, self.weights))
        return weights, jnp.where(adopt | drop, changes << _AGE_BITS, self.learnt)


def _squares(secant: Secant, share: Array) -> tuple[Tree, Tree]:
    """`s²` and `y²`, entry by entry, times `share`."""

    def square(leaf: Array) -> Array:
        return jnp.where(share > 0, vectors.inner(leaf, vectors.times(share, leaf)), 0)

    return jax.tree.map(square, secant())


def _misfit_terms(w: Array, ss: Array, yy: Array) -> list[Array]:
    """The terms of `s·W⁻¹s`, `y·Wy` and `|W − I|`."""
    return [ss / w, yy * w, jnp.abs(w - 1)]
