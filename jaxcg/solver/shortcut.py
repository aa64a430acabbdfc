"""One gradient per iteration wherever the function is quadratic along the line.

There the gradient is linear in the step, so one trial gives the line's minimiser and, by
interpolation, the gradient at it. That is how linear CG works. Only `beta="auto"` does this, and a
solve never ends on an interpolated point.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg.solver.state import Phase, Problem, State, in_phase
from jaxcg.solver.trial import Trial


def _ratio(state: State, trial: Trial) -> Array:
    """The secant step over the trial's step."""
    slope = state.search.origin.slope
    return slope / (slope - trial.slope)


def _drift(state: State, trial: Trial) -> Array:
    """Interpolating passes on `1 − ratio` of the old gradient's error, and adds some of its own."""
    return jnp.abs(1 - _ratio(state, trial)) * state.drift + jnp.abs(_ratio(state, trial))


def applies(problem: Problem, state: State, trial: Trial) -> Array:
    origin, step = state.search.origin, state.search.step
    ratio = _ratio(state, trial)
    misfit = jnp.abs(trial.value - origin.value - step * (origin.slope + trial.slope) / 2)
    decrease = -step * origin.slope
    allowed = 1e-2 * decrease * jnp.minimum(ratio, 1 / ratio) + state.search.noise
    last = state.nit + 1 >= problem.maxiter
    if problem.maxfev is not None:
        last |= state.nfev >= problem.maxfev
    return (
        in_phase(state, Phase.SEARCH)
        & (ratio > 0.01)
        & (misfit <= allowed)
        & (_drift(state, trial) < 100)
        & ~(trial.passed | trial.bent | last | state.watch.probing)
    )


def take(state: State, trial: Trial, active: Array) -> tuple[Trial, State]:
    """If `active`, the trial and step as they would be at the line's minimiser."""
    ratio = jnp.where(active, _ratio(state, trial), 1)
    origin, step = state.search.origin, state.search.step * ratio

    def between(old: Array, new: Array) -> Array:
        onward = vectors.times(ratio - 1, vectors.difference(new, old))
        return jnp.where(active, (vectors.widen(new) + onward).astype(new.dtype), new)

    x, g = jax.tree.map(between, (state.x, state.jac), (trial.x, trial.g))
    moved = trial._replace(
        x=x,
        g=g,
        value=jnp.where(active, origin.value + step * origin.slope / 2, trial.value),
        slope=jnp.where(active, 0, trial.slope),
    )
    drift = jnp.where(active, _drift(state, trial), 0)
    return moved, state._replace(search=state.search._replace(step=step), drift=drift)
