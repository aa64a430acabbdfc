"""The noise in the value, which autodiff cannot give.

Over a step of a few roundings every smooth function is quadratic, so its value changes by the mean
of the two slopes. Whatever else it changes by is noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import repeat
from jaxcg._precision import tolerances
from jaxcg._vectors import Tree
from jaxcg._xla.kernels import fused
from jaxcg.certify.point import Point, Sample, Usage, denied, evaluated

_NUDGE = 4  # the step, in roundings of each variable
# A jump is a cliff, and no noise, if it is over this share of a typical value; unless it is under
# this many ε, when the value may have cancelled. Both were set on the benchmark of verdicts.
_CLIFF, _CANCELLED = 1e-2, 1e3
_OWN_ROUNDING = 8  # how many ε of the value its noise may be, with no harm to the gradient


class Noise(NamedTuple):
    """All but the last are changes of the value."""

    value: Array  # the error in evaluating it
    rounding: Array  # what rounding `x` costs at a minimum, ½ δᵀHδ
    in_gradient: Array  # the part of `value` that slopes share; a large constant leaves them exact
    jitter: Tree = None  # the error in each entry of the gradient, if differences may need it

    @property
    def level(self) -> Array:
        return jnp.maximum(self.value, self.rounding)


class Chord(NamedTuple):
    """A step `s` that changed the gradient by `y`."""

    curvature: Array  # s·y
    error: Array  # of the trapezoidal rule for the change in value, which is exact on a quadratic


def chord(start: Sample, end: Sample) -> Chord:
    def terms(x0: Array, x: Array, g0: Array, g: Array) -> list[Array]:
        return [vectors.inner(x - x0, g0), vectors.inner(x - x0, g - g0)]

    slope, curvature = vectors.totals(terms, start.x, end.x, start.g, end.g, dtype=end.value.dtype)
    return Chord(curvature, jnp.abs(end.value - start.value - slope - curvature / 2))


def measure(at: Point, usage: Usage) -> tuple[Noise, Usage]:
    """From a nudge each way."""
    roundings = vectors.product(jax.tree.map(jnp.abs, at.x), vectors.scattered(at.x, 0))
    nudge, here = at.space.critical(at.x, at.whole_g, roundings), Sample(at.x, at.value, at.g)
    zero, is_allowed = jnp.zeros_like(at.value), at.can_evaluate(usage, 2)

    def is_noise(error: Array | float) -> Array:
        typical = jnp.abs(at.value) + at.allowance.descent
        return error <= jnp.maximum(_CLIFF * typical, _CANCELLED * at.eps)

    def take(state: tuple[Array, Chord, Tree]) -> tuple[Array, Chord, Tree]:
        side, worst, jitter = state
        near = at.sample(at.moved(side * _NUDGE * at.eps, nudge))
        found = chord(here, near)

        # The two nudges change the true gradient by opposite amounts, which cancel in the sum.
        def added(old: Array, g0: Array, g: Array) -> Array:
            return jnp.where(is_noise(found.error), old + (g - g0), 0)

        def worse(old: Array, new: Array) -> Array:
            return jnp.where(is_noise(found.error), jnp.maximum(old, jnp.abs(new)), old)

        jitter = None if jitter is None else jax.tree.map(added, jitter, here.g, near.g)
        return *fused(lambda: (side - 2, jax.tree.map(worse, worst, found))), jitter

    is_exact = at.problem.product is not None and at.problem.has_reliable_products
    jitter = None if is_exact else jax.tree.map(jnp.zeros_like, at.g)
    start = zero + 1, Chord(zero, zero), jitter
    _, worst, jitter = repeat(lambda state: is_allowed & (state[0] >= -1), take, start, at.x)

    def conclude() -> tuple[Noise, Usage]:
        own, known = at.eps * jnp.abs(at.value), at.allowance.noise
        error = jnp.maximum(jnp.maximum(own, worst.error), jnp.where(is_noise(known), known, zero))
        # Slopes see through the value's own rounding, as far as the solver's tolerance on them.
        share = tolerances(at.problem.precision).gradient ** 2
        resolved = share * jnp.minimum(at.allowance.descent, jnp.abs(at.value))
        in_gradient = jnp.where(error < _OWN_ROUNDING * own, jnp.minimum(error, resolved), error)
        used = denied(evaluated(usage, 2 * jnp.int32(is_allowed)), ~is_allowed)
        return Noise(error, worst.curvature / (4 * _NUDGE**2), in_gradient), used

    noise, usage = fused(conclude)
    return noise._replace(jitter=jitter), usage
