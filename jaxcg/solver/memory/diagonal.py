"""A learnt scale for each variable."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, select, when
from jaxcg._kernel import one_kernel
from jaxcg._vectors import Tree

# Gives `s` and `y`. As operands of a branch, they would be computed even when it is skipped.
Secant: TypeAlias = Callable[[], tuple[Tree, Tree]]

# Periods are powers of two, since XLA would give each remainder a kernel of its own.
_PERIOD = 4  # samples between reviews of the weights
_STRIDE = 4  # iterations between samples, once the weights have settled
_SETTLED = 32  # iterations without a change; until then every step is a sample
_DECAY = 0.9  # per sample, of the sums of squares
_LARGEST_CHANGE = 10.0  # of a weight in one review
_LIFETIME = 256  # iterations; weights shape the steps that judge them, so bad ones can persist
# The bits of `learnt`. Changes are counted below `_WARY`, so that every sixteenth sets it.
_AGE, _CHANGE, _WARY = 2**24 - 1, 2**25, 2**29


class Diagonal(NamedTuple):
    """Weights `√(Σs² / Σy²)` over recent steps: the inverse Hessian, if that is diagonal.

    Weights are judged on a step that had no part in them, by the misfit `(s·W⁻¹s)(y·Wy) / (s·y)²`,
    which is 1 if `Wy` is parallel to `s`. A change costs CG its conjugacy, so new weights must
    remove a larger factor of the misfit than they leave.

    Weights that come to fit worse than none were chasing something that passes, such as a front.
    They are dropped, and the next must gain more. So must the next after many changes, since
    weights can also chase the zigzag that their own restarts cause.

    Near the edge of the domain, curvature changes too fast to average. So a step that the edge has
    `blocked` is reviewed at once, and both proposes the weights and judges them.
    """

    weights: Tree
    ss: Tree
    yy: Tree
    learnt: Array  # the iterations since the weights changed, the changes, and whether to be wary

    @property
    def age(self) -> Array:
        return self.learnt & _AGE

    @classmethod
    def empty(cls, x: Tree) -> "Diagonal":
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        return cls(jax.tree.map(jnp.ones_like, zeros), zeros, zeros, jnp.int32(0))

    def learn(
        self, secant: Secant, sy: Array, moved: Array, forget: Array, blocked: Array
    ) -> "Diagonal":
        """Take in a step, if the iterate `moved`. One with no positive `sy` teaches nothing."""
        counted, share, samples, reviews = _schedule(self.learnt, forget | blocked, moved, sy)

        def sample(old: Diagonal) -> Diagonal:
            weights, learnt = when(
                reviews,
                lambda _: old._review(_squares(secant, share), forget, blocked),
                (old.weights, old.learnt),
            )
            # The count is never negative, but it orders this write after the review's reads.
            decay = jnp.where(learnt < 0, 0, _DECAY)
            ss, yy = vectors.combine(decay, (old.ss, old.yy), 1, _squares(secant, share))
            return Diagonal(weights, ss, yy, learnt)

        return when(samples, sample, self._replace(learnt=counted))

    def apply(self, g: Tree) -> Tree:
        return jax.tree.map(vectors.times, self.weights, g)

    def _review(
        self, newest: tuple[Tree, Tree], forget: Array, blocked: Array
    ) -> tuple[Tree, Array]:
        def misfit_factors(weights: Tree) -> list[Array]:
            return vectors.totals(
                lambda w, ss, yy: [ss / w, yy * w, ss, yy],
                weights,
                *newest,
                dtype=vectors.scalar_dtype(weights),
            )

        sws, ywy, ss, yy = misfit_factors(self.weights)

        def propose(old: Array, ss: Array, yy: Array) -> Array:
            # At the level of the old weights, and in range at any scale of the function.
            new = jnp.sqrt(vectors.times(ywy, ss) / vectors.times(sws, yy))
            new = jnp.clip(new, old / _LARGEST_CHANGE, old * _LARGEST_CHANGE)
            return jnp.where(yy > 0, new, old)

        sums = select(blocked, newest, (self.ss, self.yy))
        proposed = jax.tree.map(propose, self.weights, *sums)
        new_sws, new_ywy, *_ = misfit_factors(proposed)
        misfit, left, unweighted = sws * ywy, new_sws * new_ywy, ss * yy
        wary = self.learnt & _WARY
        adopt = ~forget & (misfit > left * jnp.maximum(left, jnp.where(wary > 0, 8, 2)))
        harmful = ~(misfit <= 1.01 * unweighted)  # by more than rounding, or out of range
        forget |= (self.age > _LIFETIME) & (misfit < 0.99 * unweighted)
        # Only their ratios matter, so their level would drift. It is held to that of no weights.
        proposed = vectors.scale(jnp.sqrt(new_sws / ss) * jnp.sqrt(yy / new_ywy), proposed)
        uniform = jax.tree.map(jnp.ones_like, proposed)
        weights = select(adopt, proposed, select(harmful | forget, uniform, self.weights))
        changes = (self.learnt & (_WARY - _CHANGE)) + _CHANGE
        learnt = first((adopt, changes), (harmful, _WARY), (forget, wary), default=self.learnt)
        return weights, learnt


@one_kernel
def _schedule(learnt: Array, urgent: Array, moved: Array, sy: Array) -> tuple[Array, ...]:
    """The new count, the step's share, and whether to sample it and to review the weights."""
    counted = learnt + jnp.int32(moved)
    age = counted & _AGE
    stride = jnp.where(age > _SETTLED, _STRIDE, 1)

    def is_due(period: Array) -> Array:
        return urgent | (age & (period - 1) == 0)

    share = jnp.where((sy > 0) & jnp.isfinite(sy), 1 / sy, 0)
    return counted, share, moved & is_due(stride), is_due(_PERIOD * stride)


def _squares(secant: Secant, share: Array) -> tuple[Tree, Tree]:
    """`s²` and `y²`, entry by entry, times `share`."""

    def square(leaf: Array) -> Array:
        return jnp.where(share > 0, vectors.inner(leaf, vectors.times(share, leaf)), 0)

    return jax.tree.map(square, secant())
