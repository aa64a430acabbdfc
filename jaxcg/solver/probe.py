"""The test of whether `x` is a minimum, for when the gradient's size alone cannot say.

A gradient entry is negligible if a tiny move of `x` changes it by several times its own size. A
kink does not pass, since it only flips the sign. The probe moves each variable against its
gradient, drops those that pass, and repeats with longer moves; so a stiff variable cannot hide a
soft one. If any are left at the end, a search along just those follows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first
from jaxcg.line_search.first_trial import Line
from jaxcg.solver.precision import tolerances
from jaxcg.solver.state import Problem, State
from jaxcg.solver.trial import Trial

ROUNDS = 7  # then one more evaluation, at x itself, gives the slope of what is left


def aim(problem: Problem, state: State, trial: Trial, starting: Array) -> State:
    """Set the next move, for the variables that `trial` has not cleared."""
    watch, rounds = state.watch, jnp.where(starting, 0, state.search.trials + 1)
    # A variable moves in proportion to itself, but at least to a floor that rises to the size of x.
    # Values that did not notice the last move allow a floor of 1, which serves a minimum at zero.
    unnoticed = (rounds > 4) & (jnp.abs(trial.value - state.fun) <= state.search.noise)
    size = jnp.maximum(watch.size, jnp.where(unnoticed, 1, jnp.minimum(watch.start_size, 1)))
    floor = size * first((rounds == 0, 1e-6), (rounds == 1, 1e-4), (rounds == 2, 1e-2), default=1.0)
    floor = jnp.maximum(floor, float(jnp.finfo(floor.dtype).tiny) ** 0.5)
    g = state.jac if problem.box is None else problem.box.project(state.x, state.jac)

    def move(x: Array, g: Array, g_trial: Array, d: Array) -> Array:
        limits = tolerances(x.dtype)
        x, g, g_trial = map(vectors.widen, (x, g, g_trial))
        cleared = jnp.isfinite(g_trial) & (jnp.abs(g_trial - g) >= 4 * jnp.abs(g))
        reach = jnp.maximum(jnp.abs(x), floor.astype(x.real.dtype))
        reach = vectors.times(jnp.where(watch.passed, limits.near, limits.rounding), reach)
        left = starting | ((d != 0) & ~cleared)
        onward = jnp.where(left, -jnp.sign(g) * reach.astype(g.dtype), 0)
        return jnp.where(rounds > ROUNDS, d, onward)

    d = jax.tree.map(move, state.x, g, trial.g, state.direction.d)
    return state._replace(
        direction=state.direction._replace(d=d),
        search=state.search._replace(step=jnp.where(rounds < ROUNDS, 1, 0), trials=rounds),
    )


def has_cleared(trial: Trial) -> Array:
    """Whether no variable was left to move, or none that moved has any gradient."""
    return (trial.slope == 0) & ~trial.bent


def is_over(state: State) -> Array:
    return state.search.trials >= ROUNDS


def leftover(trial: Trial) -> Line:
    """The line of the variables that were not cleared, with the probe's move as its unit."""
    one = jnp.ones_like(trial.slope)
    return Line(trial.slope, dd=one, scale=one)
