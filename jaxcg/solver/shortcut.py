"""One gradient per iteration wherever the function is quadratic along the line.

There the gradient is linear in the step, so one trial gives the line's minimiser and, by
interpolation, the gradient at it. That is how linear CG works. Only `beta="auto"` does this, and a
solve never ends on an interpolated point.

The line may stop being quadratic before its minimiser, at a wall or the edge of the domain. The
next search then fails and the point is evaluated. If it is uphill, the solve takes no more
shortcuts. If it is above the start or not finite, the solve also retreats to where the loop was
entered, since it holds no later iterate.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.line_search.base import Outcome, Search, has_met_edge
from jaxcg.solver.state import Control, Criteria, Phase
from jaxcg.solver.stopping import is_finite
from jaxcg.solver.trial import Reading

# On an ill-conditioned quadratic, CG suffers from errors in the gradient far below its own size.
_MOST_DRIFT = 50


def least_share(criteria: Criteria) -> float:
    """How small an interpolated step or gradient may be, beside those that it came from."""
    # Evaluating the gradient afresh restarts CG, while BFGS loses nothing.
    return criteria.eps**0.25 if criteria.tracks_misfit else max(criteria.eps**0.25, 1e-3)


def misfit(search: Search, reading: Reading) -> Array:
    """How far the trial's value is from that of the parabola with the two slopes, beyond noise."""
    origin = search.origin
    change = search.step * (origin.slope + reading.slope) / 2
    return jnp.maximum(jnp.abs(reading.value - origin.value - change) - search.noise, 0)


def ratio(criteria: Criteria, control: Control, reading: Reading, misfit: Array) -> Array:
    """The step to the line's minimiser over the trial's step; 1 where there is no shortcut."""
    search = control.search
    secant = search.origin.slope / (search.origin.slope - reading.slope)
    if criteria.tracks_misfit:
        # CG wants exact steps, and a trial near the minimiser asks little of the parabola.
        allowed = jnp.minimum(3e-3 * jnp.minimum(secant, 1 / secant) / jnp.abs(1 - secant), 0.1)
    else:
        allowed = 1e-3 * jnp.minimum(secant, 1 / secant**2)
    last = control.nit + 1 >= criteria.maxiter
    if criteria.maxfev is not None:
        last |= control.nfev + 1 >= criteria.maxfev
    applies = (
        control.is_in(Phase.SEARCH)
        & (control.drift >= 0)
        & (secant > least_share(criteria))
        & ((secant < 1) | ~has_met_edge(search))
        & (misfit <= allowed * -search.step * search.origin.slope)
        & (drift(control, secant) < min(_MOST_DRIFT, criteria.eps**-0.25))
        & ~(reading.passed | last | control.watch.probing)
    )
    return jnp.where(applies, secant, 1)


def error(search: Search, ratio: Array, misfit: Array) -> Array:
    """The relative error of the slope interpolated at `ratio`, if the line is a cubic."""
    return 6 * ratio * jnp.abs(1 - ratio) * (misfit / (-search.step * search.origin.slope))


def drift(control: Control, ratio: Array) -> Array:
    """Interpolating passes on `1 − ratio` of the old gradient's error, and adds some of its own."""
    passed_on = jnp.abs(1 - ratio) * control.drift + ratio
    return jnp.where(ratio == 1, jnp.minimum(control.drift, 0), passed_on)


def is_checking(control: Control) -> Array:
    """Whether the trial is an interpolated iterate itself."""
    return control.interpolated & control.is_in(Phase.TAKE) & (control.search.step == 0)


def is_lost(control: Control, reading: Reading) -> Array:
    """Whether the iterate, evaluated at last, is no place to go on from."""
    return ~is_finite(reading) | (reading.value > control.watch.start_value + control.search.noise)


def given_up(control: Control) -> Control:
    """No more shortcuts, and none of the records and failures that their estimates caused."""
    never = jnp.full_like(control.value, jnp.inf)
    watch = control.watch._replace(record_value=never, record_magnitude=never)
    search = control.search._replace(outcome=jnp.int32(Outcome.ACCEPTED))
    return control._replace(drift=jnp.full_like(control.drift, -1), search=search, watch=watch)


def reading_at(ratio: Array, control: Control, reading: Reading) -> Reading:
    onward = (ratio - 1) * control.search.step * reading.slope / 2
    return reading._replace(
        value=reading.value + jnp.where(ratio == 1, 0, onward),
        slope=jnp.where(ratio == 1, reading.slope, 0),
    )


def step_at(ratio: Array, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree, Tree]:
    """The trial's gradient, step and change of gradient, carried on to the minimiser."""
    return vectors.combine(1, g, ratio - 1, y), vectors.scale(ratio, s), vectors.scale(ratio, y)


def vector_at(ratio: Array, old: Tree, new: Tree) -> Tree:
    def between(old: Array, new: Array) -> Array:
        # With the sign of `s` and `y`, XLA would share this difference by writing it to memory.
        onward = vectors.times(1 - ratio, vectors.difference(old, new))
        return jnp.where(ratio == 1, new, (vectors.widen(new) + onward).astype(new.dtype))

    return jax.tree.map(between, old, new)
