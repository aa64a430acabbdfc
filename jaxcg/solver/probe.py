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
from jaxcg._control import first, lane_max, select, when
from jaxcg._vectors import Tree
from jaxcg.solver.precision import tolerances
from jaxcg.solver.state import Control, Phase, Problem, State
from jaxcg.solver.trial import Reading, Trial

ROUNDS = 7  # then one more evaluation, at x itself, gives the slope of what is left


def _floor(control: Control, reading: Reading) -> Array:
    """Each variable moves in proportion to itself or to this, which rises to the size of `x`."""
    watch, rounds = control.watch, control.search.trials
    # If the value did not notice the last move, the floor may be 1, which serves a minimum at zero.
    unnoticed = (rounds > 4) & (jnp.abs(reading.value - control.value) <= control.search.noise)
    size = jnp.maximum(watch.size, jnp.where(unnoticed, 1, jnp.minimum(watch.start_size, 1)))
    share = first((rounds == 0, 1e-6), (rounds == 1, 1e-4), (rounds == 2, 1e-2), default=1.0)
    return jnp.maximum(share * size, float(jnp.finfo(size.dtype).tiny) ** 0.5)


def aim(problem: Problem, state: State, trial: Trial, reading: Reading) -> State:
    """While probing, set the next move, for the variables that `trial` has not cleared."""
    probing = state.control.is_in(Phase.PROBE) & state.control.running
    # Under vmap both sides of a branch run, unless all lanes share its condition.
    d = when(
        lane_max(probing),
        lambda d: select(probing, _next_move(problem, state, trial, reading), d),
        state.direction.d,
    )
    return state._replace(direction=state.direction._replace(d=d))


def _next_move(problem: Problem, state: State, trial: Trial, reading: Reading) -> Tree:
    control, floor = state.control, _floor(state.control, reading)
    g = state.jac if problem.box is None else problem.box.project(state.x, state.jac)

    def move(x: Array, g: Array, probed_g: Array, d: Array) -> Array:
        limits = tolerances(x.dtype)
        x, g, probed_g = map(vectors.widen, (x, g, probed_g))
        cleared = jnp.isfinite(probed_g) & (jnp.abs(probed_g - g) >= 4 * jnp.abs(g))
        left = (control.search.trials == 0) | ((d != 0) & ~cleared)
        reach = jnp.maximum(jnp.abs(x), floor.astype(x.real.dtype))
        reach = vectors.times(jnp.where(control.watch.passed, limits.near, limits.rounding), reach)
        return jnp.where(left, -jnp.sign(g) * reach.astype(g.dtype), 0)

    return jax.tree.map(move, state.x, g, trial.g, state.direction.d)


def has_cleared(reading: Reading) -> Array:
    """Whether no variable was left to move, or none that moved has any gradient."""
    return (reading.slope == 0) & (reading.clipped == 0)
