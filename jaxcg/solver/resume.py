"""Taking up a stored solve, whose limits, tolerance or very function may have changed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import entry, like, rarely, repeat, select
from jaxcg._precision import NOISE_MARGIN, epsilon, noise_at
from jaxcg.solver import loop, step
from jaxcg.solver.loop import Problem
from jaxcg.solver.method import Policy
from jaxcg.solver.state import Control, SolverState
from jaxcg.solver.status import Status, is_solved

# Relative moves of `x`, in units of ε. Another compile or device rounds differently, and what the
# moves do shows by how much.
_NUDGES = (2, -3, 5, 0)
_PAUSES = [int(Status[name]) for name in ("MAX_ITERATIONS", "MAX_EVALUATIONS", "STOPPED")]


def resumed(problem: Problem, state: SolverState, to_end: Array) -> SolverState:
    """The state to go on from: a new solve from its `x` if the function is no longer the same.

    Telling costs a few evaluations, which are not counted. Between the chunks of a running solve
    they are spared: nothing is concluded there before the function has been evaluated anyway.
    """
    control = state.control
    evaluated = ~control.interpolated & (control.nfev > 0)
    changed, aux = rarely(
        evaluated & (~control.running | to_end),
        lambda _: _compare(problem, state),
        (jnp.zeros_like(evaluated), state.aux),
    )
    control = _reopened(problem.method.policy, control)
    undetermined = jax.tree.map(lambda marks: marks & ~control.running, state.undetermined)
    state = state._replace(aux=aux, control=control, undetermined=undetermined)
    return select(changed, like(loop.initial_state(problem, state.x), state), state)


class _Samples(NamedTuple):
    """Changes from the stored value and gradient. All but the range are of the last sample."""

    number: Array
    least: Array
    most: Array
    change: Array
    g_sum: Array
    meets_threshold: Array
    is_finite: Array
    aux: Any


def _compare(problem: Problem, state: SolverState) -> tuple[Array, Any]:
    """Whether the value or gradient at `x` is not the stored one, and the aux there."""
    method, control = problem.method, state.control
    dtype, precision = method.dtype, method.policy.precision
    along_x = state.direction._replace(d=jax.tree.map(vectors.widen, state.x))

    nudges = epsilon(precision) * jnp.array(_NUDGES, dtype)

    def sample(old: _Samples) -> _Samples:
        asking = control.asking_for(entry(nudges, old.number))
        nudged = state._replace(control=asking, direction=along_x)
        at = loop.evaluate(problem, nudged)
        trial = step.measured(method, nudged, at)
        g_change = vectors.sum_abs(vectors.difference(at.g, state.g), dtype)
        change = jnp.stack([trial.value - control.value, g_change])
        extremes = jnp.fmin(old.least, change), jnp.fmax(old.most, change)
        facts = trial.g_sum, trial.meets_threshold, trial.is_finite
        return _Samples(old.number + 1, *extremes, change, *facts, at.aux)

    far, no = jnp.full(2, jnp.inf, dtype), jnp.asarray(False)
    start = _Samples(jnp.int32(0), far, -far, far, control.value, no, no, state.aux)
    trial = repeat(lambda at: at.number < len(_NUDGES), sample, start, state.x, in_step=True)
    change, aux = trial.change, trial.aux
    rounding = jnp.maximum(trial.most - change, change - trial.least)

    value_differs, g_differs = jnp.abs(change) > 2 * rounding

    value_differs &= jnp.abs(change[0]) > noise_at(precision, control.value, control.progress.noise)
    # A gradient that is about as small as before leaves the verdict as it was.
    overturned = (control.status == int(Status.CONVERGED)) & ~trial.meets_threshold
    g_differs &= overturned | (change[1] > NOISE_MARGIN * vectors.sum_abs(state.g, dtype))
    # Under other bounds or weights, more of the same gradient may count.
    within = control.test.threshold * method.policy.n + rounding[1]
    g_differs |= overturned & (trial.g_sum > NOISE_MARGIN * within)
    was_finite = control.status != int(Status.NOT_FINITE)
    return value_differs | g_differs | (trial.is_finite != was_finite), aux


def is_paused(control: Control) -> Array:
    return jnp.isin(control.status, jnp.array(_PAUSES, control.status.dtype))


def _reopened(policy: Policy, control: Control) -> Control:
    """The control under these limits and this tolerance, which may not be those that it met."""
    paused = is_paused(control)
    test, new_tolerance = policy.termination.taking_over(control.test, control.status)
    # Evaluating the iterate again decides afresh whether it meets a new tolerance, and keeps a
    # lowered limit from ending the solve on an interpolated point.
    again = new_tolerance & (paused | control.running | is_solved(control.status))
    again |= control.interpolated & (control.nit >= policy.limits.maxiter)
    status = jnp.where(paused | again, int(Status.RUNNING), control.status)
    reopened = select(again, control.asking_for(0), control)._replace(status=status, test=test)
    return like(policy.limits.apply(reopened), control)
