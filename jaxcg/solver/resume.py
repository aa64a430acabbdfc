"""Taking up a stored solve, whose limits, tolerance or very function may have changed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, rarely, select
from jaxcg.solver import loop, stopping
from jaxcg.solver.precision import noise_at
from jaxcg.solver.result import Status
from jaxcg.solver.state import Problem, State
from jaxcg.solver.trial import evaluate

# Relative moves of `x`, in units of ε. Another compile or device rounds differently, and what the
# moves do shows by how much.
_NUDGES = (0, 2, -3, 5)


def resumed(problem: Problem, state: State, to_end: Array) -> State:
    """The state to go on from: a new solve from its `x` if the function is no longer the same.

    Telling costs a few evaluations, which are not counted. Between the chunks of a running solve
    they are spared: nothing is concluded there before the function has been evaluated anyway.
    """
    evaluated = ~state.interpolated & (state.status != int(Status.INVALID_BOUNDS))
    changed, aux = rarely(
        evaluated & (state.done | to_end),
        lambda _: _compare(problem, state),
        (jnp.zeros_like(state.done), state.aux),
    )
    state = state._replace(aux=aux, control=stopping.reopened(problem.criteria, state.control))
    return select(changed, like(loop.initial_state(problem, state.x), state), state)


def _compare(problem: Problem, state: State) -> tuple[Array, Any]:
    """Whether the value or gradient at `x` is not the stored one, and the aux there."""
    dtype, at_x = problem.dtype, state.control.at_iterate()
    along_x = state.direction._replace(d=jax.tree.map(vectors.widen, state.x))

    def sample(step: Array) -> Any:
        control = at_x._replace(search=at_x.search._replace(step=step))
        trial, reading = evaluate(problem, state._replace(control=control, direction=along_x))
        g_change = vectors.sum_abs(vectors.difference(trial.g, state.jac), dtype)
        return jnp.stack([reading.value - state.fun, g_change]), reading, trial.aux

    samples = lax.map(sample, problem.criteria.eps * jnp.array(_NUDGES, dtype))
    change, reading, aux = jax.tree.map(lambda column: column[0], samples)
    rounding = jnp.nanmax(jnp.abs(samples[0] - change[None]), axis=0)
    value_differs, g_differs = jnp.abs(change) > 2 * rounding

    noise = noise_at(problem.criteria.precision, state.fun, state.control.watch.noise)
    value_differs &= jnp.abs(change[0]) > noise
    # A gradient that is as small as before leaves the verdict as it was.
    g_size = vectors.sum_abs(state.jac, dtype)
    g_differs &= (change[1] > 4 * g_size) | (state.control.watch.passed & ~reading.passed)
    was_finite = state.status != int(Status.NOT_FINITE)
    return value_differs | g_differs | (stopping.is_finite(reading) != was_finite), aux
