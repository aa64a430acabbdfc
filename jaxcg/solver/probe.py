"""The test of whether `x` is a minimum, for when the gradient's size alone cannot say.

A gradient entry is negligible if a tiny move of `x` changes it by several times its own size. A
kink does not pass, since it only flips the sign. The probe moves each variable against its
gradient, drops those that pass, and repeats; so a stiff variable cannot hide a soft one. If any are
left at the end, a search along just those follows.

A variable moves in proportion to itself. That never passes one whose best value is zero, so later
rounds put a rising floor under the moves.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, rarely
from jaxcg._vectors import Tree
from jaxcg.line_search.base import Search
from jaxcg.solver.precision import tolerances
from jaxcg.solver.state import Control, Phase, Problem, State
from jaxcg.solver.trial import Reading, Trial

ROUNDS = 9  # then one more evaluation, at x itself, gives the slope of what is left
_ROUNDS_WITHOUT_FLOOR = 3


def aim(problem: Problem, state: State, trial: Trial, reading: Reading) -> State:
    """While probing, set the next move, for the variables that `trial` has not cleared."""
    probing = state.control.is_in(Phase.PROBE) & state.control.running
    d = rarely(probing, lambda _: _next_move(problem, state, trial, reading), state.direction.d)
    return state._replace(direction=state.direction._replace(d=d))


def _next_move(problem: Problem, state: State, trial: Trial, reading: Reading) -> Tree:
    watch, rounds = state.control.watch, state.control.search.trials
    box, floor = problem.box, _floor(state.control, reading)
    eps = problem.criteria.eps
    gentle = watch.passed | _was_gentle(state.control, reading, floor, eps)
    # A value that has cancelled fails searches well before x is down to rounding.
    loose = watch.passed | ((watch.failures > 1) & (jnp.abs(state.fun) < 1e3 * eps))

    def move(x: Array, g: Array, probed_g: Array, d: Array) -> Array:
        limits = tolerances(x.dtype)
        share = jnp.where(loose, limits.near, limits.rounding)
        x, g, probed_g = map(vectors.widen, (x, g, probed_g))
        own = vectors.times(share, jnp.abs(x))
        cleared = jnp.isfinite(probed_g) & (jnp.abs(probed_g - g) >= 4 * jnp.abs(g))
        # A floor can be a long way for a small variable, so it vouches for no larger one.
        cleared &= (rounds <= _ROUNDS_WITHOUT_FLOOR) | (gentle & (jnp.abs(d) > 1.001 * own))
        left = (rounds == 0) | ((d != 0) & (g != 0) & ~cleared)
        reach = jnp.maximum(own, vectors.times(share, floor.astype(own.dtype)))
        # Variables with no gradient join the first move, which sets the scale of the curvature.
        return jnp.where(left, jnp.where(g == 0, 1, -jnp.sign(g)) * reach.astype(g.dtype), 0)

    d = jax.tree.map(move, state.x, state.jac, trial.g, state.direction.d)
    return d if box is None else vectors.masked(box.is_free(state.x, state.jac), d)


def _floor(control: Control, reading: Reading) -> Array:
    watch, rounds = control.watch, control.search.trials
    # If the value did not notice the last move, the floor may be 1, which serves a minimum at zero.
    unnoticed = jnp.abs(reading.value - control.value) <= control.search.noise
    unnoticed &= rounds >= ROUNDS - 2
    size = jnp.maximum(watch.size, jnp.where(unnoticed, 1, jnp.minimum(watch.start_size, 1)))
    rises = rounds - _ROUNDS_WITHOUT_FLOOR
    tiny = float(jnp.finfo(size.dtype).tiny)  # the first floor only keeps slopes from underflowing
    share = first((rises < 0, tiny**0.2), (rises == 0, 1e-4), (rises == 1, 1e-2), default=1.0)
    return jnp.maximum(share * size, tiny**0.5)


def _was_gentle(control: Control, reading: Reading, floor: Array, eps: float) -> Array:
    """Whether the last move met about as little curvature, `d·Hd`, as the first did.

    If not, it has carried a variable in small units far beyond rounding. A floor above the size of
    `x` may meet more in proportion, as long as that is lost in the value.
    """
    size, met = control.watch.size, jnp.abs(reading.slope)
    lost = met <= eps * jnp.maximum(jnp.abs(control.value), 1)
    allowed = 10 * jnp.sqrt(jnp.abs(control.search.high.slope))
    return jnp.sqrt(met) * size <= allowed * jnp.where(lost, jnp.maximum(floor, size), size)


def remember_first(search: Search, before: Search, reading: Reading) -> Search:
    """A probe has no bracket, so that is where it keeps the slope at its first move."""
    slope = jnp.where(before.trials == 0, reading.slope, before.high.slope)
    return search._replace(high=search.high._replace(slope=slope))


def has_cleared(control: Control, reading: Reading) -> Array:
    """Whether no variable was left to move, or none that moved has any gradient."""
    # Where a function is cut off by a constant, be it NaN, it has no gradient either.
    level = reading.value <= control.value + control.search.noise
    return (reading.slope == 0) & (reading.clipped == 0) & level
