"""Keeping the solve's records, and telling from them when it has failed."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first
from jaxcg.line_search.base import Outcome, flattens_toward_edge, observed_noise
from jaxcg.solver.precision import NOISE_MARGIN, epsilon, noise_at
from jaxcg.solver.result import Status
from jaxcg.solver.state import Control, Phase, Progress
from jaxcg.solver.trial import Trial

_FLATTER = 0.9  # of the record, for a new one; the gradient's size wavers by less
# After a failed search the solve tries the gradient, and then what the termination test suggests.
MOST_FAILURES = 2
_RUNAWAY = 0.9  # the power of the largest number beyond which `x` is taken to have run off


def initial(dtype: jnp.dtype) -> Progress:
    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    return Progress(zero, zero + jnp.inf, zero + jnp.inf, noise=zero, idle=count, failures=count)


def after_move(control: Control, trial: Trial, n: Array, precision: jnp.dtype) -> Progress:
    """The records once the trial becomes the iterate."""
    old, search, value, magnitude = control.progress, control.search, trial.value, trial.g_sum / n
    lower = value < old.record_value - noise_at(precision, value, old.noise)
    flatter = magnitude < _FLATTER * old.record_magnitude
    recovered = (lower | flatter) & control.is_in(Phase.SEARCH)
    # A search from interpolated values may fail through their errors alone.
    failed = (search.outcome == int(Outcome.FAILED)) & ~control.interpolated
    # One that the edge of the domain cut short is no sign of trouble while the value falls.
    failed &= ~(lower & flattens_toward_edge(search, search.low))

    typical = jnp.maximum(jnp.abs(old.start_value), jnp.abs(value))
    # A value that has cancelled to almost nothing may be all rounding error.
    cancelled = jnp.minimum(epsilon(precision) * typical, jnp.abs(value) / NOISE_MARGIN)
    noise = jnp.maximum(observed_noise(search, typical), cancelled)
    return Progress(
        start_value=jnp.where(control.at_start, value, old.start_value),
        record_value=jnp.where(lower, value, old.record_value),
        record_magnitude=jnp.where(flatter, magnitude, old.record_magnitude),
        noise=jnp.maximum(old.noise, jnp.where(failed, noise, 0)),
        idle=jnp.where(lower | flatter, 0, old.idle + 1),
        failures=first((failed, old.failures + 1), (recovered, 0), default=old.failures),
    )


def status(control: Control, trial: Trial, n: Array, new: Progress, converged: Array) -> Array:
    """The status once the trial becomes the iterate."""
    runaway = ~control.at_start & (trial.x_sum / n > float(jnp.finfo(n.dtype).max) ** _RUNAWAY)
    return first(
        (control.at_start & ~trial.is_finite, Status.NOT_FINITE),
        (converged, Status.CONVERGED),
        (runaway | (control.search.outcome == int(Outcome.UNBOUNDED)), Status.UNBOUNDED),
        (new.failures > MOST_FAILURES, Status.LINE_SEARCH_FAILED),
        default=int(Status.RUNNING),
    )
