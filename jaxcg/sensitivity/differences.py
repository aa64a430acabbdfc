"""A directional derivative from central differences, for a function that JAX cannot differentiate.

The step shrinks until two estimates in a row agree, and Richardson's extrapolation combines them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import repeat
from jaxcg._vectors import Operator, Tree

_FIRST = 1 / 64  # the first step, as a share of the inputs' sizes
_SHRINK = 3.7  # no simple fraction, so that differences of a few roundings do not agree by chance
_AGREES = 5e-3  # the share by which two estimates may differ: half of the accuracy promised


class _Search(NamedTuple):
    number: Array
    last: Array  # the estimate from the last step
    best: Array
    error: Array  # of the best, as a share of it
    is_open: Array


def derivative(function: Operator, at: Tree, dot: Tree) -> Tree:
    """An entry is NaN if its error is large beside the largest entry of all."""
    like = optax.tree.zeros_like(jax.eval_shape(function, at))
    if not jax.tree.leaves(like):
        return like
    dtype, eps = vectors.scalar_dtype((at, like)), vectors.epsilon((at, like))

    def reach(least: float) -> Array:
        sizes = jax.tree.map(lambda a: jnp.where(a == 0, 1, jnp.maximum(jnp.abs(a), least)), at)
        return vectors.norm(jax.tree.map(lambda d, s: abs(d) / s, dot, sizes), jnp.inf, dtype)

    # An input that is near zero is no guide to its own size, so a second series takes it for 1.
    count = np.log(_FIRST / eps) // np.log(_SHRINK)
    shares = (_FIRST * _SHRINK ** -np.arange(count)).astype(dtype)
    steps = jnp.concatenate([shares / reach(0), shares / reach(1)])

    def take(old: _Search) -> _Search:
        step = steps[old.number]
        ends = (function(vectors.advance(at, way * step, dot)) for way in (1, -1))
        ahead, behind = (vectors.to_real_vector(end, dtype) for end in ends)
        estimate = (ahead - behind) / (2 * step)
        change = estimate - old.last
        error = jnp.abs(change / estimate)
        is_better = error < old.error
        best = jnp.where(is_better, estimate + change / (_SHRINK**2 - 1), old.best)
        error = jnp.where(is_better, error, old.error)
        is_settled = (error < eps ** (1 / 3)) | ((best == 0) & (estimate == 0))
        is_open = ~(is_settled.all() & (best != 0).any()) & (old.number + 1 < len(steps))
        return _Search(old.number + 1, estimate, best, error, is_open)

    zeros = vectors.to_real_vector(like, dtype)
    start = _Search(jnp.int32(0), zeros + jnp.nan, zeros, zeros + jnp.inf, reach(1) > 0)
    end = repeat(lambda state: state.is_open, take, start, (at, dot))
    size = jnp.abs(end.best)
    is_zero = (size == 0) & ((end.last == 0) | (reach(1) == 0))
    is_known = is_zero | (end.error * size <= _AGREES * jnp.max(size, initial=0))
    return vectors.from_real_vector(jnp.where(is_known, end.best, jnp.nan), like)
