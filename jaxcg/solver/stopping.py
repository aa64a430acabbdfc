"""When a solve ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first, like, select
from jaxcg.line_search.base import Outcome, flattens_toward_edge, observed_noise
from jaxcg.solver.precision import noise_at, tolerances
from jaxcg.solver.result import Status
from jaxcg.solver.state import Control, Criteria, Phase, Watch
from jaxcg.solver.trial import Reading


def initial_watch(criteria: Criteria) -> Watch:
    zero, count, no = jnp.zeros((), criteria.n.dtype), jnp.int32(0), jnp.asarray(False)
    return Watch(
        threshold=zero if criteria.gtol is None else criteria.gtol,
        start_value=zero,
        peak_magnitude=zero,
        start_size=zero,
        size=zero,
        record_value=zero + jnp.inf,
        record_magnitude=zero + jnp.inf,
        noise=zero,
        idle=count,
        failures=count,
        passed=no,
        probing=no,
    )


def observe(criteria: Criteria, control: Control, reading: Reading) -> Watch:
    """The watch once the trial becomes the iterate."""
    watch, start = control.watch, control.nfev == 1
    value, magnitude, size = reading.value, reading.g_sum / criteria.n, reading.x_sum / criteria.n
    # A search from interpolated values may fail through their errors alone.
    failed = (control.search.outcome == int(Outcome.FAILED)) & ~control.interpolated
    lower = value < watch.record_value - noise_at(criteria.precision, value, watch.noise)
    # One that the edge of the domain cut short is no sign of trouble while the value falls.
    failed &= ~(lower & flattens_toward_edge(control.search, control.search.low))
    flatter = magnitude < 0.9 * watch.record_magnitude
    accepted = control.is_in(Phase.SEARCH)
    recovered = (lower | flatter) & accepted
    typical = jnp.maximum(jnp.abs(watch.start_value), jnp.abs(value))
    # A value that has cancelled to almost nothing may be all rounding error.
    cancelled = jnp.minimum(criteria.eps * typical, jnp.abs(value) / 4)
    noise = jnp.maximum(observed_noise(control.search, typical), cancelled)
    threshold = watch.threshold
    if criteria.gtol is None:
        first_threshold = tolerances(criteria.precision).gradient * jnp.minimum(magnitude, 1)
        threshold = jnp.where(start, first_threshold, threshold)
    return Watch(
        threshold=threshold,
        start_value=jnp.where(start, value, watch.start_value),
        peak_magnitude=jnp.maximum(watch.peak_magnitude, jnp.where(start | accepted, magnitude, 0)),
        start_size=jnp.where(start, size, watch.start_size),
        size=size,
        record_value=jnp.where(lower, value, watch.record_value),
        record_magnitude=jnp.where(flatter, magnitude, watch.record_magnitude),
        noise=jnp.maximum(watch.noise, jnp.where(failed, noise, 0)),
        idle=jnp.where(lower | flatter, 0, watch.idle + 1),
        failures=first((failed, watch.failures + 1), (recovered, 0), default=watch.failures),
        passed=reading.passed,
        probing=jnp.asarray(False),
    )


def needs_probe(criteria: Criteria, watch: Watch, nit: Array) -> Array:
    """Whether progress has stalled, or the default gradient test wants confirming."""
    # CG can go a long way between records on a hard problem, so patience grows with the solve.
    patience = 8 + (nit >> 2) if criteria.gtol is None else 20 + (nit >> 1)
    return watch.passed | (watch.failures == 2) | (watch.idle >= patience)


def status_at_iterate(
    criteria: Criteria, control: Control, reading: Reading, watch: Watch
) -> Array:
    """The status once the trial becomes the iterate."""
    start = control.nfev == 1
    runaway = ~start & (watch.size > float(jnp.finfo(criteria.n.dtype).max) ** 0.9)
    # The default test is confirmed by a probe, unless the gradient is exactly zero from the start.
    converged = reading.passed if criteria.gtol is not None else reading.passed & start
    return first(
        (start & ~is_finite(reading), Status.NOT_FINITE),
        (converged, Status.CONVERGED),
        (runaway | (control.search.outcome == int(Outcome.UNBOUNDED)), Status.UNBOUNDED),
        (watch.failures > 2, Status.LINE_SEARCH_FAILED),
        default=int(Status.RUNNING),
    )


def is_finite(reading: Reading) -> Array:
    # A function that levels off can have a finite value and gradient at an infinite point.
    return jnp.isfinite(reading.value) & jnp.isfinite(reading.g_sum) & jnp.isfinite(reading.x_sum)


def status_when_cleared(criteria: Criteria, control: Control, reading: Reading) -> Array:
    """The status once a probe has found no gradient left."""
    watch = control.watch
    # Beside a pole, too, a tiny move changes the gradient many times over.
    steep = reading.g_sum / criteria.n > 100 * watch.peak_magnitude
    pole = steep & (control.value < watch.start_value - 1e3 * control.search.noise)
    return first(
        (watch.passed, Status.CONVERGED),
        (pole, Status.LINE_SEARCH_FAILED),
        default=int(Status.WORKING_PRECISION),
    )


def after_failed_probe(watch: Watch) -> Watch:
    """Ask for a smaller gradient, or wait anew, before probing again."""
    threshold = jnp.where(watch.passed, watch.threshold / 100, watch.threshold)
    return watch._replace(threshold=threshold, idle=jnp.int32(0), probing=jnp.asarray(True))


def with_limits(criteria: Criteria, control: Control) -> Control:
    """Apply `maxiter` and `maxfev`, keeping back the evaluations that a point still needs."""
    status, phase, search = control.status, control.phase, control.search
    searching = control.is_in(Phase.SEARCH)
    if criteria.maxfev is not None:
        needed = first((control.interpolated, 2), (search.best_step > 0, 1), default=jnp.int32(0))
        settle = searching & (needed > 0) & (control.nfev + needed >= criteria.maxfev)
        phase = jnp.where(settle, int(Phase.TAKE), phase)
        search = search._replace(step=jnp.where(settle, search.best_step, search.step))
        spent = control.running & (control.nfev >= criteria.maxfev)
        status = jnp.where(spent, int(Status.MAX_EVALUATIONS), status)
    spent = control.running & searching & (control.nit >= criteria.maxiter)
    status = jnp.where(spent, int(Status.MAX_ITERATIONS), status)
    return control._replace(status=status, phase=phase, search=search)


def reopened(criteria: Criteria, control: Control) -> Control:
    """A stored solve under these limits and this tolerance, which may not be those it met."""
    status = control.status
    paused = (
        (status == int(Status.MAX_ITERATIONS))
        | (status == int(Status.MAX_EVALUATIONS))
        | (status == int(Status.STOPPED))
    )
    resumed = control._replace(status=jnp.where(paused, int(Status.RUNNING), status))
    # Evaluating the iterate again decides afresh whether it meets a new tolerance, and keeps a
    # lowered limit from ending the solve on an interpolated point.
    again = control.interpolated & (control.nit >= criteria.maxiter)
    threshold = control.watch.threshold
    if criteria.gtol is not None:
        again |= (criteria.gtol != threshold) & (resumed.running | is_solved(status))
        threshold = criteria.gtol
    resumed = select(again, resumed.at_iterate(), resumed)._replace(
        status=jnp.where(again, int(Status.RUNNING), resumed.status),
        watch=control.watch._replace(threshold=threshold),
    )
    return like(with_limits(criteria, resumed), control)


def is_success(criteria: Criteria, status: Array) -> Array:
    return is_solved(status) if criteria.gtol is None else status == int(Status.CONVERGED)


def is_solved(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.WORKING_PRECISION))
