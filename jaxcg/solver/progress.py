"""Keeping the solve's records, and telling from them when it has failed."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first
from jaxcg._precision import NOISE_MARGIN, epsilon, noise_at
from jaxcg.line_search import base as searches
from jaxcg.line_search.base import Outcome, Search, flattens_toward_edge, observed_noise
from jaxcg.solver.state import Control, Phase, Progress
from jaxcg.solver.status import Cause, Status
from jaxcg.solver.trial import Trial

_FLATTER = 0.9  # of the record, for a new one; the gradient's size wavers by less
# After a failed search the solve tries the gradient, and then what the termination test suggests.
MOST_FAILURES = 2
_ABOVE_START = 32  # how many ε above the start a value may be accepted
_ROUNDING = 100  # how many ε a value may jump without being called noisy
_RUNAWAY = 0.9  # the power of the largest number beyond which `x` is taken to have run off


def initial(dtype: jnp.dtype) -> Progress:
    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    return Progress(zero, zero + jnp.inf, zero + jnp.inf, noise=zero, idle=count, failures=count)


def after_move(
    control: Control, trial: Trial, n: Array, precision: jnp.dtype, pace: float
) -> Progress:
    """The records once the trial becomes the iterate.

    A record must be lower by the noise, and by the share `pace` of it for each iteration it took.
    """
    old, search, value, magnitude = control.progress, control.search, trial.value, trial.g_sum / n
    bar = jnp.maximum(pace * old.idle.astype(value.dtype), 1)
    lower = value < old.record_value - bar * noise_at(precision, value, old.noise)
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


def status(control: Control, trial: Trial, n: Array, new: Progress, tested: Array) -> Array:
    """The status once the trial becomes the iterate, given that from the termination test."""
    runaway = ~control.at_start & (trial.x_sum / n > float(jnp.finfo(n.dtype).max) ** _RUNAWAY)
    return first(
        (control.at_start & ~trial.is_finite, Status.NOT_FINITE),
        (tested == int(Status.CONVERGED), tested),
        (runaway | (control.search.outcome == int(Outcome.UNBOUNDED)), Status.UNBOUNDED),
        (new.failures > MOST_FAILURES, Status.LINE_SEARCH_FAILED),
        default=tested,
    )


def new_search(
    precision: jnp.dtype, control: Control, slope: Array, step: Array, highest: Array
) -> Search:
    """From the iterate, whose value is an estimate if `highest` is above it."""
    value, start = control.value, control.progress.start_value
    noise = noise_at(precision, value, control.progress.noise)
    above_start = start + _ABOVE_START * epsilon(precision) * jnp.abs(start)
    ceiling = jnp.minimum(highest + noise, above_start)
    return searches.begin(value, slope, step, noise, ceiling, seed=control.nit)


def diagnosis(search: Search, trial: Trial, n: Array, precision: jnp.dtype) -> Array:
    """Why a search failed, from the two ends of its last bracket."""
    low, high = search.low, search.high
    jump = searches.unexplained_jump(search)
    # On a slope, rounding `x` moves the value too.
    rounding = epsilon(precision) * (jnp.abs(low.value) + trial.g_sum * (trial.x_sum / n))
    return first(
        (high.step == jnp.inf, Cause.UNKNOWN),
        (searches.has_met_edge(search), Cause.EDGE),
        (jump > _ROUNDING * rounding, Cause.NOISE),
        (high.slope * (high.step - low.step) > 0, Cause.KINK),
        default=jnp.int32(Cause.GRADIENT),
    )
