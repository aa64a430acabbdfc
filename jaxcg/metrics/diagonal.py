"""A learnt scale for each variable, for CG.

New weights are judged on a step that had no part in them. A change costs CG its conjugacy, so they
must remove a larger factor of the misfit than they leave.

Weights that come to fit worse than none were chasing something that passes, such as a front. They
are dropped, and the next must gain more. So must the next after many changes, since weights can
also chase the zigzag that their own restarts cause.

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
_LIFETIME = 256  # iterations; weights shape the steps that judge them, so bad ones can persist
_MANY_CHANGES = 16
_WARY_GAIN = 8.0  # in place of `weights.LEAST_GAIN`
_ROUNDING = 0.01  # misfits this close count as equal


class Tenure(NamedTuple):
    """The record of the present weights."""

    age: Array  # in iterations
    changes: Array  # since the last drop, or since they were last too many
    wary: Array  # whether the next weights must gain more


class Scales(NamedTuple):
    weights: Tree
    ss: Tree  # decaying sums of `s² / s·y`
    yy: Tree
    tenure: Tenure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagonal(Metric):
    is_elementwise = True

    def init(self, x: Tree, dtype: jnp.dtype) -> Scales:
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
        tenure = Tenure(jnp.int32(0), jnp.int32(0), jnp.asarray(False))
        return Scales(jax.tree.map(jnp.ones_like, zeros), zeros, zeros, tenure)

    def apply(self, memory: Scales, g: Tree) -> Tree:
        return vectors.product(memory.weights, g)

    def sample(self, memory: Scales, sample: Sample, reset: Array) -> Scales:
        urgent = reset | sample.blocked
        age, share, samples, reviews = _schedule(memory.tenure.age, urgent, sample.moves, sample.sy)

        def squares() -> tuple[Tree, Tree]:
            both = weights.squares(share, tuple(sample.pair()))
            return jax.tree.map(lambda leaf: jnp.where(share > 0, leaf, 0), both)

        def take_in(old: Scales) -> Scales:
            reviewed, tenure = only_if(
                reviews,
                lambda _: _review(old, squares(), reset, sample.blocked),
                (old.weights, old.tenure),
            )
            decay = buffers.after(tenure.age, _DECAY, 0.0)
            ss, yy = vectors.combine(decay, (old.ss, old.yy), 1, squares())
            return Scales(reviewed, ss, yy, tenure)

        return only_if(samples, take_in, memory._replace(tenure=memory.tenure._replace(age=age)))

    def breaks_conjugacy(self, memory: Scales) -> Array:
        return memory.tenure.age == 0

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
) -> tuple[Tree, Tenure]:
    """Adopt new weights, drop the old ones, or keep them."""
    sws, ywy, ss, yy = _misfit_factors(old.weights, *newest)

    def propose(weight: Array, ss: Array, yy: Array) -> Array:
        # At the level of the old weights, and in range at any scale of the function.
        new = weights.fit(vectors.times(ywy, ss), vectors.times(sws, yy), weight)
        return jnp.clip(new, weight / _LARGEST_CHANGE, weight * _LARGEST_CHANGE)

    proposed = jax.tree.map(propose, old.weights, *select(blocked, newest, (old.ss, old.yy)))
    new_sws, new_ywy, *_ = _misfit_factors(proposed, *newest)
    misfit, left, unweighted = sws * ywy, new_sws * new_ywy, ss * yy
    least_gain = jnp.where(old.tenure.wary, _WARY_GAIN, weights.LEAST_GAIN)
    adopt = ~reset & (misfit > left * jnp.maximum(left, least_gain))
    harmful = ~(misfit <= (1 + _ROUNDING) * unweighted)
    expired = (old.tenure.age > _LIFETIME) & (misfit < (1 - _ROUNDING) * unweighted)
    drop = harmful | reset | expired

    # Only their ratios matter, so their level would drift. It is held to that of no weights.
    proposed = vectors.scale(jnp.sqrt(new_sws / ss) * jnp.sqrt(yy / new_ywy), proposed)
    kept = select(drop, jax.tree.map(jnp.ones_like, proposed), old.weights)
    return select(adopt, proposed, kept), _after_review(old.tenure, adopt, drop, harmful)


@one_kernel
def _after_review(old: Tenure, adopt: Array, drop: Array, harmful: Array) -> Tenure:
    many = old.changes + 1 == _MANY_CHANGES
    return Tenure(
        age=jnp.where(adopt | drop, 0, old.age),
        changes=first((adopt & ~many, old.changes + 1), (adopt | drop, 0), default=old.changes),
        wary=jnp.where(adopt, many, old.wary | harmful),
    )


def _misfit_factors(scales: Tree, ss: Tree, yy: Tree) -> list[Array]:
    """`s·W⁻¹s` and `y·Wy`, then `s·s` and `y·y`, for squares that were divided by `s·y`."""
    return vectors.totals(
        lambda w, ss, yy: [ss / w, yy * w, ss, yy], scales, ss, yy, dtype=vectors.scalar_dtype(ss)
    )
