"""When a solve ends, and with which status."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first, vary, varying_axes
from jaxcg.line_search.base import Outcome, observed_noise
from jaxcg.solver.result import Status
from jaxcg.solver.state import Phase, Problem, State, Watch, in_phase
from jaxcg.solver.trial import Trial


def initial_watch(problem: Problem) -> Watch:
    zero, count, no = jnp.zeros((), problem.dtype), jnp.int32(0), jnp.asarray(False)
    return Watch(
        threshold=zero if problem.gtol is None else problem.gtol,
        start_value=zero,
        start_magnitude=zero,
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


def observe(problem: Problem, state: State, trial: Trial, size: Array) -> Watch:
    """The watch once `trial`, whose `x` has this size, becomes the iterate."""
    watch, start = state.watch, state.nfev == 1
    failed = search_failed(state)
    lower = trial.value < watch.record_value - noise_at(problem, watch, trial.value)
    flatter = trial.magnitude < 0.9 * watch.record_magnitude
    recovered = (lower | flatter) & in_phase(state, Phase.SEARCH)
    threshold = watch.threshold
    if problem.gtol is None:
        first_threshold = problem.tolerances.gradient * jnp.minimum(trial.magnitude, 1)
        threshold = jnp.where(start, first_threshold, threshold)
    return Watch(
        threshold=threshold,
        start_value=jnp.where(start, trial.value, watch.start_value),
        start_magnitude=jnp.where(start, trial.magnitude, watch.start_magnitude),
        start_size=jnp.where(start, size, watch.start_size),
        size=size,
        record_value=jnp.where(lower, trial.value, watch.record_value),
        record_magnitude=jnp.where(flatter, trial.magnitude, watch.record_magnitude),
        noise=jnp.maximum(watch.noise, jnp.where(failed, observed_noise(state.search), 0)),
        idle=jnp.where(lower | flatter, 0, watch.idle + 1),
        failures=first((failed, watch.failures + 1), (recovered, 0), default=watch.failures),
        passed=trial.passed,
        probing=jnp.asarray(False),
    )


def search_failed(state: State) -> Array:
    """Whether the search failed for a reason other than starting from interpolated values."""
    return (state.search.outcome == int(Outcome.FAILED)) & ~state.interpolated


def noise_at(problem: Problem, watch: Watch, value: Array) -> Array:
    return jnp.maximum(problem.tolerances.noise * jnp.abs(value), 4 * watch.noise)


def needs_probe(problem: Problem, watch: Watch, nit: Array) -> Array:
    """Whether progress has stalled, or the default gradient test wants confirming."""
    # CG can go a long way between records on a hard problem, so patience grows with the solve.
    patience = 8 + nit // 4 if problem.gtol is None else 20 + nit // 2
    return watch.passed | (watch.failures == 2) | (watch.idle >= patience)


def status_at_iterate(problem: Problem, state: State, trial: Trial, watch: Watch) -> Array:
    """The status once `trial` becomes the iterate."""
    start = state.nfev == 1
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.magnitude) & jnp.isfinite(watch.size)
    runaway = ~start & (watch.size > float(jnp.finfo(problem.dtype).max) ** 0.9)
    # The default test is confirmed by a probe, unless the gradient is exactly zero from the start.
    converged = trial.passed if problem.gtol is not None else trial.passed & start
    return first(
        (start & ~finite, Status.NOT_FINITE),
        (converged, Status.CONVERGED),
        (runaway | (state.search.outcome == int(Outcome.UNBOUNDED)), Status.UNBOUNDED),
        (watch.failures > 2, Status.LINE_SEARCH_FAILED),
        default=int(Status.RUNNING),
    )


def status_when_cleared(problem: Problem, state: State, trial: Trial) -> Array:
    """The status once a probe has found no gradient left."""
    watch = state.watch
    # Beside a pole, too, a tiny move changes the gradient many times over.
    pole = trial.magnitude * problem.tolerances.rounding > watch.start_magnitude
    return first(
        (watch.passed, Status.CONVERGED),
        (pole & (watch.failures > 1) & (state.fun < watch.start_value - 1e3 * state.search.noise), Status.UNBOUNDED),
        default=int(Status.WORKING_PRECISION),
    )


def after_failed_probe(watch: Watch) -> Watch:
    """Ask for a smaller gradient, or wait anew, before probing again."""
    threshold = jnp.where(watch.passed, watch.threshold / 100, watch.threshold)
    return watch._replace(threshold=threshold, idle=jnp.int32(0), probing=jnp.asarray(True))


def with_limits(problem: Problem, state: State) -> State:
    """Apply `maxiter` and `maxfev`, keeping one evaluation back for a point that still needs it."""
    status, phase, search = state.status, state.phase, state.search
    searching = in_phase(state, Phase.SEARCH)
    if problem.maxfev is not None:
        unsettled = searching & (state.interpolated | (search.best_step > 0))
        settle = unsettled & (state.nfev + 1 >= problem.maxfev)
        phase = jnp.where(settle, int(Phase.TAKE), phase)
        search = search._replace(step=jnp.where(settle, search.best_step, search.step))
        spent = ~state.done & (state.nfev >= problem.maxfev)
        status = jnp.where(spent, int(Status.MAX_EVALUATIONS), status)
    spent = ~state.done & searching & (state.nit >= problem.maxiter)
    status = jnp.where(spent, int(Status.MAX_ITERATIONS), status)
    return state._replace(status=status, phase=phase, search=search)


def reopened(problem: Problem, state: State) -> State:
    """A stored state under this problem's limits and tolerance, which may not be those it met."""
    status = state.status
    paused = (
        (status == int(Status.MAX_ITERATIONS))
        | (status == int(Status.MAX_EVALUATIONS))
        | (status == int(Status.STOPPED))
    )
    state = state._replace(status=jnp.where(paused, int(Status.RUNNING), status))
    if problem.gtol is not None:
        # Under a new tolerance, evaluating the iterate again decides afresh whether it is met.
        changed = (problem.gtol != state.watch.threshold) & (~state.done | is_solved(status))
        state = state._replace(
            status=jnp.where(changed, int(Status.RUNNING), state.status),
            phase=jnp.where(changed, int(Phase.TAKE), state.phase),
            search=state.search._replace(step=jnp.where(changed, 0, state.search.step)),
            watch=state.watch._replace(threshold=vary(problem.gtol, varying_axes(status))),
        )
    return with_limits(problem, state)


def is_success(problem: Problem, status: Array) -> Array:
    return is_solved(status) if problem.gtol is None else status == int(Status.CONVERGED)


def is_solved(status: Array) -> Array:
    return (status == int(Status.CONVERGED)) | (status == int(Status.WORKING_PRECISION))
