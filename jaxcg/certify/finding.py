"""From the noise, the quadratic model and the probes to a verdict."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, select
from jaxcg._precision import tolerances
from jaxcg._vectors import Tree
from jaxcg._xla.kernels import fused
from jaxcg.certify import active_set, hessian, noise, probes
from jaxcg.certify.flatness import Flatness, flat_variables
from jaxcg.certify.model import Model
from jaxcg.certify.noise import Noise
from jaxcg.certify.point import Allowance, Point, Problem, Usage, evaluated, no_usage

# A predicted decrease within this many times the measured noise counts as none. The noise comes
# from two samples, which by chance may show a tenth of it or less.
_MARGIN = 30
_VANISHED = 1000  # a value within this many times the predicted decrease is converging to zero
_LONG = 1 / 200  # of a variable; on a tail exp(−x), Newton's step is 1 and x stays under 100
_INVOLVED = 0.01  # of the largest entry, for a variable to count as part of a flat direction


class Verdict(enum.IntEnum):
    MINIMUM = 0
    DESCENT = 1  # the model predicts a lower value along the step
    LOWER = 2  # the value is lower at the end of the step
    PLATEAU = 3  # cannot tell: the value has no slope left in variables that it does depend on
    UNKNOWN = 4  # cannot tell: a slope that no step follows, or too few products to finish


class Summary(NamedTuple):
    verdict: Array
    decrement: Array
    slope: Array  # along the step
    noise: Noise
    is_resolved: Array  # whether even the gradient, which may see more, has nothing left to give
    is_long: Array  # whether Newton's step carries some variable a good part of its size
    runs_off: Array  # whether Newton's step takes some variable markedly further from zero
    usage: Usage


class Finding(NamedTuple):
    summary: Summary
    step: Tree  # the way on; at a minimum, Newton's step
    undetermined: Tree  # marks the variables that the value does not fix


def certify(
    problem: Problem,
    x: Tree,
    known: tuple[Array, Tree] | None = None,
    allowance: Allowance | None = None,
) -> Finding:
    """Judge `x`, whose value and gradient may be `known`."""
    value, g = known or problem.value_and_grad(x)
    value = value.astype(vectors.scalar_dtype((value, x)))
    at = Point.of(problem, allowance or Allowance(), x, value, g)
    measured, usage = noise.measure(at, evaluated(no_usage(), int(known is None)))
    operator, usage = hessian.operator_at(at, measured, usage)
    tolerance, negligible = _MARGIN * measured.level, _negligible(at)
    enough = jnp.maximum(tolerance, negligible)
    model, usage = active_set.minimise(at, operator, measured, enough, usage)
    slope, moved, carried, running_off = _measure_step(at, model.step)

    # A value that falls to zero has no noise to go by, so there the step must vouch for `x`.
    rounded_descent = at.eps * jnp.minimum(at.allowance.descent, 1)
    is_short = (moved == 0) & (model.decrement <= rounded_descent)
    vanishes = jnp.abs(value) <= _VANISHED * (model.decrement + model.unsolved)
    negligible = jnp.where(vanishes & ((carried == 0) | (running_off > 0)), negligible, 0)
    tolerance = jnp.maximum(tolerance, jnp.where(is_short, rounded_descent, negligible))
    resolution = jnp.maximum(jnp.maximum(measured.in_gradient, measured.rounding), negligible)
    flatness, no = Flatness.of(at, model, measured.level), jnp.asarray(False)
    probed = probes.Probed(model.step, jnp.zeros_like(value), no, no)
    if problem.seeks_lower:
        probed, usage = probes.probe(at, model, flatness, tolerance, usage)

    def summarise() -> Summary:
        coarseness = jnp.where(probed.is_coarse, model.decrement, 0)
        allowed = jnp.maximum(tolerance, _MARGIN * coarseness)
        is_plateau = flatness.is_plateau(model, probed.has_edge)
        verdict = first(
            ((probed.decrease > 4 * allowed) & (model.decrement <= allowed), Verdict.LOWER),
            ((model.decrement > allowed) & (slope < 0), Verdict.DESCENT),
            (~(model.decrement + model.unsolved <= allowed), Verdict.UNKNOWN),
            (is_plateau & (problem.seeks_lower and problem.saturates), Verdict.PLATEAU),
            default=jnp.int32(Verdict.MINIMUM),
        )
        return Summary(
            verdict=verdict,
            decrement=jnp.where(model.decrement >= 0, model.decrement, jnp.inf),
            slope=slope,
            noise=measured._replace(value=jnp.maximum(measured.value, coarseness), jitter=None),
            is_resolved=is_short | (model.decrement <= resolution),
            is_long=carried > 0,
            runs_off=running_off > 0,
            usage=usage,
        )

    summary = fused(summarise)
    step = select(summary.verdict == int(Verdict.LOWER), probed.step, model.step)
    if not problem.seeks_lower:
        return Finding(summary, model.step, jax.tree.map(lambda x: jnp.zeros_like(x, bool), x))
    return Finding(summary, step, _undetermined(at, model, resolution, measured.level))


def _negligible(at: Point) -> Array:
    """A decrease that counts as none, if the value itself is nearly as small."""
    least = tolerances(at.problem.precision).decrease * jnp.minimum(at.allowance.descent, 1)
    return jnp.where(jnp.abs(at.value) < _VANISHED * least, least, 0).astype(at.dtype)


def _measure_step(at: Point, step: Tree) -> list[Array]:
    """Its slope; and how many variables it moves by more than a negligible share, far, and out."""
    near = tolerances(at.problem.precision).step

    def terms(x: Array, size: Array, g: Array, p: Array) -> list[Array]:
        flags = jnp.abs(p) > near * size, jnp.abs(p) > _LONG * size, _runs_off(x, size, p)
        return [vectors.inner(g, p), *(flag.astype(size.dtype) for flag in flags)]

    step = at.space.velocity(at.x, step)
    return vectors.totals(terms, at.x, at.sizes, at.g, step, dtype=at.dtype)


def _runs_off(x: Array, size: Array, p: Array) -> Array:
    x = vectors.widen(x)
    return jnp.abs(x + p) > jnp.abs(x) + _LONG * size


def _undetermined(at: Point, model: Model, resolution: Array, noise: Array) -> Tree:
    least = jnp.where(model.curvature > 0, jnp.inf, _INVOLVED * at.reach(model.softest))

    def is_undetermined(flat: Array, x: Array, size: Array, p: Array, v: Array) -> Array:
        # Far out on a tail the slope is rounding, and Newton's step may point either way.
        drifts = _runs_off(x, size, p) | ((model.decrement <= noise) & (jnp.abs(p) > _LONG * size))
        return flat | drifts | (jnp.abs(v) > vectors.times(least, size))

    flat = flat_variables(at, model, resolution)
    return jax.tree.map(is_undetermined, flat, at.x, at.sizes, model.step, model.softest)
