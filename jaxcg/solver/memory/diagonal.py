"""A learnt scale for each variable."""

import functools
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
_MOST_CHANGES = 32  # a real scale is found in fewer
_CHANGE = 2**24  # what one adds to `learnt`


class Diagonal(NamedTuple):
    """Weights `√(Σs² / Σy²)` over recent steps: the inverse Hessian, if that is diagonal.

    Changing the metric costs CG its conjugacy, so new weights are adopted, with a restart, only
    when they explain the steps much better than those in use. Weights that never settle are chasing
    a front that moves through the variables. They are dropped, and only a stark scale revives them.
    """

    weights: Tree
    ss: Tree
    yy: Tree
    learnt: Array  # two counts: the changes of weights, and the pairs since the last

    @property
    def age(self) -> Array:
        return self.learnt % _CHANGE

    @classmethod
    def empty(cls, x: Tree) -> "Diagonal":
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        return cls(jax.tree.map(jnp.ones_like, zeros), zeros, zeros, jnp.int32(0))

    def learn(self, s: Tree, y: Tree, initial: Operator, forget: Array) -> "Diagonal":
        sy = vectors.dot(s, y, vectors.scalar_dtype(s))
        ss, yy = vectors.combine(_DECAY, (self.ss, self.yy), 1, _squares(s, y, sy))
        new = Diagonal(self.weights, ss, yy, self.learnt + 1)
        due = forget | (new.age % _PERIOD == 0)
        weights, learnt = when(
            due, lambda _: new._review(_squares(s, y, sy), forget), (new.weights, new.learnt)
        )
        return new._replace(weights=weights, learnt=learnt)

    def apply(self, g: Tree, initial: Operator) -> Tree:
        return jax.tree.map(vectors.times, self.weights, g)

    def _review(self, newest: tuple[Tree, Tree], forget: Array) -> tuple[Tree, Array]:
        # The newest step has no part in the proposal, so it tells a real scale from a passing one.
        older = jax.tree.map(lambda a, b: jnp.maximum(a - b, 0), (self.ss, self.yy), newest)
        misfits = functools.partial(
            vectors.totals, _misfit_terms, dtype=vectors.scalar_dtype(self.weights)
        )
        before = misfits(self.weights, *older, *newest)

        def propose(old: Array, ss: Array, yy: Array) -> Array:
            old = vectors.times(jnp.sqrt(before[0]) / jnp.sqrt(before[1]), old)
            new = jnp.clip(
                jnp.sqrt(ss) / jnp.sqrt(yy), old / _LARGEST_CHANGE, old * _LARGEST_CHANGE
            )
            return jnp.where(yy > 0, new, old)

        proposed = jax.tree.map(propose, self.weights, *older)
        after = misfits(proposed, *older, *newest)
        changes = self.learnt // _CHANGE
        dormant = changes >= _MOST_CHANGES
        adopt = before[0] * before[1] > jnp.where(dormant, 30, 3) * after[0] * after[1]
        adopt &= before[2] * before[3] > 2 * after[2] * after[3]
        drop = forget | ((before[4] > 0) & (self.age > _LIFETIME))
        drop |= adopt & (changes == _MOST_CHANGES - 1)
        changes = jnp.where(dormant, jnp.where(drop, changes, 0), changes + 1)
        uniform = jax.tree.map(jnp.ones_like, proposed)
        weights = select(drop, uniform, select(adopt, proposed, self.weights))
        return weights, jnp.where(adopt | drop, changes * _CHANGE, self.learnt)


def _squares(s: Tree, y: Tree, sy: Array) -> tuple[Tree, Tree]:
    return jax.tree.map(lambda leaf: vectors.inner(leaf, leaf), normalise(s, y, sy)[:2])


def _misfit_terms(w: Array, ss: Array, yy: Array, new_ss: Array, new_yy: Array) -> list[Array]:
    """The terms of `s·W⁻¹s` and `y·Wy` for the older steps and the newest, and of `|W − I|`.

    The product of the two is least when `Wy` is parallel to `s`.
    """
    return [ss / w, yy * w, new_ss / w, new_yy * w, jnp.abs(w - 1)]
