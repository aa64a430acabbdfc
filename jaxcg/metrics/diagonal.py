"""A diagonal preconditioner for CG, fitted to the curvature pairs.

New weights are judged on a step that had no part in them, by the condition estimate of
`weights.py`. A change costs CG its conjugacy, so they must divide that estimate by a larger factor
than they leave.

Weights that come to fit worse than none were following something that passes, such as a front. They
are dropped, and the next must improve the estimate by more. So must the next after many changes,
since weights can also follow the zigzag that their own restarts cause.

Near the edge of the domain, curvature changes too fast to average. So a step that the edge has
blocked is reviewed at once, and both proposes the weights and judges them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, select
from jaxcg._vectors import Tree
from jaxcg._xla import buffers
from jaxcg._xla.branches import only_if
from jaxcg._xla.kernels import one_kernel
from jaxcg.metrics import weights
from jaxcg.metrics.base import DIAGONAL, Metric, Sample

# Chosen on half of CUTEst and on synthetic models. Periods are powers of two.
_PERIOD = 4  # samples between reviews of the weights
_STRIDE = 4  # iterations between samples, once the weights have settled
_SETTLED = 32  # iterations without a change; until then every step is a sample
_DECAY = 0.9  # per sample, of the sums of squares
_LARGEST_CHANGE = 10.0  # of a weight in one review
_MANY_CHANGES = 16
_CAUTIOUS_IMPROVEMENT = 8.0  # in place of `weights.LEAST_IMPROVEMENT`
_ROUNDING = 0.01  # condition estimates this close count as equal


class Adoption(NamedTuple):
    """When the present weights were adopted, and what it takes to replace them."""

    age: Array  # in iterations
    changes: Array  # since the last drop, or since they were last too many
    cautious: Array  # whether the next weights need `_CAUTIOUS_IMPROVEMENT`


class Scales(NamedTuple):
    weights: Tree
    ss: Tree  # decaying sums of `s² / s·y`
    yy: Tree
    adoption: Adoption


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagonal(Metric):
    is_elementwise = True

    def init(self, x: Tree, dtype: jnp.dtype) -> Scales:
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        adoption = Adoption(jnp.int32(0), jnp.int32(0), jnp.asarray(False))
        return Scales(jax.tree.map(jnp.ones_like, zeros), zeros, zeros, adoption)

    def apply(self, memory: Scales, g: Tree) -> Tree:
        return vectors.product(memory.weights, g)

    def sample(self, memory: Scales, sample: Sample, reset: Array) -> Scales:
        urgent = reset | sample.blocked
        age, share, samples, reviews = _schedule(
            memory.adoption.age, urgent, sample.moves, sample.sy
        )

        def squares() -> tuple[Tree, Tree]:
            both = weights.squares(share, tuple(sample.pair()))
            return jax.tree.map(lambda leaf: jnp.where(share > 0, leaf, 0), both)

        def take_in(old: Scales) -> Scales:
            reviewed, adoption = only_if(
                reviews,
                lambda _: _review(old, squares(), reset, sample.blocked),
                (old.weights, old.adoption),
            )
            decay = buffers.after(adoption.age, _DECAY, 0.0)
            ss, yy = vectors.combine(decay, (old.ss, old.yy), 1, squares())
            return Scales(reviewed, ss, yy, adoption)

        return only_if(
            samples, take_in, memory._replace(adoption=memory.adoption._replace(age=age))
        )

    def breaks_conjugacy(self, memory: Scales) -> Array:
        return memory.adoption.age == 0

    @property
    def extent(self) -> int:
        return DIAGONAL


@one_kernel
def _schedule(age: Array, urgent: Array, moves: Array, sy: Array) -> tuple[Array, ...]:
    """The new age, the step's share, and whether to sample it and to review the weights."""
    age = age + jnp.int32(moves)
    stride = jnp.where(age > _SETTLED, _STRIDE, 1)

    def is_due(period: Array) -> Array:
        return urgent | (age & (period - 1) == 0)

    share = jnp.where((sy > 0) & jnp.isfinite(sy), 1 / sy, 0)
    return age, share, moves & is_due(stride), is_due(_PERIOD * stride)


def _review(
    old: Scales, newest: tuple[Tree, Tree], reset: Array, blocked: Array
) -> tuple[Tree, Adoption]:
    """Adopt new weights, drop the old ones, or keep them."""
    sws, ywy, ss, yy = _condition_factors(old.weights, *newest)

    def propose(weight: Array, ss: Array, yy: Array) -> Array:
        # At the level of the old weights, and in range at any scale of the function.
        new = weights.fit(vectors.times(ywy, ss), vectors.times(sws, yy), weight)
        return jnp.clip(new, weight / _LARGEST_CHANGE, weight * _LARGEST_CHANGE)

    proposed = jax.tree.map(propose, old.weights, *select(blocked, newest, (old.ss, old.yy)))
    new_sws, new_ywy, *_ = _condition_factors(proposed, *newest)
    condition, left, unweighted = sws * ywy, new_sws * new_ywy, ss * yy
    least = jnp.where(old.adoption.cautious, _CAUTIOUS_IMPROVEMENT, weights.LEAST_IMPROVEMENT)
    adopt = ~reset & (condition > left * jnp.maximum(left, least))
    harmful = ~(condition <= (1 + _ROUNDING) * unweighted)
    drop = harmful | reset

    # Only their ratios matter, so their level would drift. It is kept at that of no weights.
    proposed = vectors.scale(jnp.sqrt(new_sws / ss) * jnp.sqrt(yy / new_ywy), proposed)
    kept = select(drop, jax.tree.map(jnp.ones_like, proposed), old.weights)
    return select(adopt, proposed, kept), _after_review(old.adoption, adopt, drop, harmful)


@one_kernel
def _after_review(old: Adoption, adopt: Array, drop: Array, harmful: Array) -> Adoption:
    many = old.changes + 1 == _MANY_CHANGES
    return Adoption(
        age=jnp.where(adopt | drop, 0, old.age),
        changes=first((adopt & ~many, old.changes + 1), (adopt | drop, 0), default=old.changes),
        cautious=jnp.where(adopt, many, old.cautious | harmful),
    )


def _condition_factors(scales: Tree, ss: Tree, yy: Tree) -> list[Array]:
    """`s·W⁻¹s` and `y·Wy`, then `s·s` and `y·y`, for squares that were divided by `s·y`."""
    return vectors.totals(
        lambda w, ss, yy: [ss / w, yy * w, ss, yy], scales, ss, yy, dtype=vectors.scalar_dtype(ss)
    )
