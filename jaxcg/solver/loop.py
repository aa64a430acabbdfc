"""The solver: one flat loop, with one evaluation of the objective per pass.

Each pass evaluates the point that the state asks for and then does one of three things: goes on
with the line search, moves there and turns to a new direction, or goes on with a probe.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import first, lane_max, like, vary, varying_axes, when
from jaxcg._vectors import Tree
from jaxcg.line_search import base as searches
from jaxcg.line_search.base import Outcome, Search
from jaxcg.line_search.first_trial import LastStep, Line, first_trial
from jaxcg.solver import direction, history, probe, shortcut, stopping
from jaxcg.solver.direction import Arrival, Direction
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import Phase, Problem, Report, State, in_phase
from jaxcg.solver.trial import Trial, evaluate, newton_first


def initial_state(problem: Problem, x0: Tree) -> State:
    """The state before any evaluation: the first pass takes a step of zero."""
    zero, count = jnp.zeros((), problem.dtype), jnp.int32(0)
    valid = jnp.asarray(True) if problem.box is None else problem.box.is_valid()
    length = problem.history_length
    state = State(
        x=x0,
        fun=zero + jnp.inf,
        jac=optax.tree.zeros_like(x0),
        aux=jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), problem.objective.output[2]),
        nit=count,
        nfev=count,
        njev=count,
        status=jnp.where(valid, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_BOUNDS)),
        phase=jnp.int32(Phase.TAKE),
        drift=zero,
        direction=direction.initial(problem.steering, x0, problem.dtype),
        search=searches.begin(zero, zero, zero, zero, zero, count),
        watch=stopping.initial_watch(problem),
        history=history.blank(length, problem.dtype) if length else None,
    )
    return vary(state, varying_axes(x0))


def iterate(problem: Problem, state: State, until: Array | None = None) -> State:
    """Run to the end, or until iteration `until` is complete."""

    def going(state: State) -> Array:
        if until is None:
            return ~state.done
        return ~state.done & ((state.nit < until) | ~in_phase(state, Phase.SEARCH))

    def body(state: State) -> State:
        return like(one_pass(problem, state), state)

    if problem.monitor is None:
        return lax.while_loop(going, body, state)

    def monitored_body(state: State) -> State:
        active = going(state)
        return like(_report(problem, state, when(active, body, state), active), state)

    # JAX allows host calls in a vmapped loop only if all lanes leave it together.
    return lax.while_loop(lambda state: lane_max(going(state)), monitored_body, state)


def one_pass(problem: Problem, state: State) -> State:
    if problem.line_search._newton_first:
        state = newton_first(problem, state)
    trial, state = evaluate(problem, state)
    searching, probing = in_phase(state, Phase.SEARCH), in_phase(state, Phase.PROBE)

    judged = _judge(problem, state, trial)
    cuts = shortcut.applies(problem, state, trial) if problem.shortcuts else jnp.asarray(False)
    accepted = searching & (judged.outcome == int(Outcome.ACCEPTED))
    moves = in_phase(state, Phase.TAKE) | accepted | cuts

    # A search that ends badly names its best step, and the next pass takes it.
    stays = searching & ~moves
    ended = stays & (judged.outcome != int(Outcome.SEARCHING))
    state = state._replace(
        search=optax.tree.where(stays, judged, state.search),
        phase=jnp.where(ended, int(Phase.TAKE), state.phase),
    )
    state = when(moves, lambda state: _move(problem, state, trial, cuts), state)
    state = when(
        in_phase(state, Phase.PROBE), lambda state: _probe(problem, state, trial, ~probing), state
    )
    return stopping.with_limits(problem, state)


def _judge(problem: Problem, state: State, trial: Trial) -> Search:
    """The line search's verdict, and the cases in which the solver takes the trial regardless."""
    search = state.search
    if problem.value_only is None:
        search = search._replace(has_slope=jnp.asarray(True))
    slope = jnp.where(jnp.isfinite(trial.magnitude), trial.slope, jnp.nan)
    judged = searches.step(problem.line_search, search, trial.value, slope)
    best = (judged.best_step == search.step) & search.has_slope
    # Past a bound the path has a corner, where the slope may jump over the range the search wants.
    wanted = best & trial.bent & (trial.slope >= 0.9 * search.origin.slope)
    if problem.shortcuts:
        wanted |= trial.passed & (trial.value <= search.ceiling)
    if problem.maxfev is not None:
        wanted |= best & (state.nfev >= problem.maxfev)
    return searches.end(judged, wanted, Outcome.ACCEPTED, search.step)


def _move(problem: Problem, state: State, trial: Trial, cuts: Array) -> State:
    """Make `trial` the iterate, and start what comes next: a search, a probe or nothing."""
    before = state
    if problem.shortcuts:
        trial, state = shortcut.take(state, trial, cuts)
    step, old = state.search.step, state.direction
    watch = stopping.observe(problem, before, trial, vectors.mean_abs(trial.x, problem.dtype))
    new = _turn(problem, before, trial, step)
    nit = state.nit + jnp.int32(step > 0)
    status = stopping.status_at_iterate(problem, before, trial, watch)
    probes = stopping.needs_probe(problem, watch, nit) & (status == int(Status.RUNNING))
    # An interpolated point is evaluated before anything is concluded from it, or if its gradient
    # has cancelled.
    doubtful = cuts & (probes | (status != int(Status.RUNNING)) | (new.gg < 1e-6 * old.gg))

    last = LastStep.along(old.line, step, trial.slope)
    last = jax.tree.map(lambda entry: jnp.where(_is_fresh(before), 0, entry), last)
    next_step = first_trial(problem.line_search.first_trial, new.line, last)
    state = state._replace(
        x=trial.x,
        fun=trial.value,
        jac=trial.g,
        aux=trial.aux,
        nit=nit,
        status=jnp.where(doubtful, state.status, status),
        phase=first((doubtful, Phase.TAKE), (probes, Phase.PROBE), default=int(Phase.SEARCH)),
        direction=new,
        watch=watch,
    )
    state = state._replace(search=_begin(problem, state, jnp.where(doubtful, 0, next_step)))
    if state.history is None:
        return state
    norm = _gradient_norm(problem, state)
    entry = history.History(state.fun, norm, step * old.line.scale, new.beta, new.age == 0)
    return state._replace(history=history.record(state.history, nit, entry))


def _is_fresh(state: State) -> Array:
    """Whether the step being taken tells the next search nothing."""
    return in_phase(state, Phase.TAKE) | state.watch.probing


def _turn(problem: Problem, state: State, trial: Trial, step: Array) -> Direction:
    box, g = problem.box, trial.g
    s, y = vectors.difference(trial.x, state.x), vectors.difference(g, state.jac)
    admissible = lambda z: z  # noqa: E731
    if box is not None:
        free = box.is_free(trial.x, g)
        g = vectors.masked(free, g)
        y = vectors.masked(jax.tree.map(lambda free, s: free | (s != 0), free, s), y)
        admissible = lambda z: box.project(trial.x, vectors.masked(free, z))  # noqa: E731
    return direction.turn(
        problem.steering,
        state.direction,
        Arrival(g, s, y, step, trial.slope, trial.magnitude),
        restart=_is_fresh(state) | trial.bent,
        forget=in_phase(state, Phase.TAKE),
        admissible=admissible,
    )


def _begin(problem: Problem, state: State, step: Array) -> Search:
    noise = stopping.noise_at(problem, state.watch, state.fun)
    start = state.watch.start_value
    ceiling = jnp.minimum(state.fun + noise, start + problem.tolerances.noise * jnp.abs(start))
    return searches.begin(state.fun, state.direction.line.slope, step, noise, ceiling, state.nit)


def _probe(problem: Problem, state: State, trial: Trial, starting: Array) -> State:
    """Go on with the probe, or end it: with the solve, or with a search along what is left."""
    cleared = ~starting & probe.has_cleared(trial)
    failed = ~starting & ~cleared & probe.is_over(state)
    status = jnp.where(cleared, stopping.status_when_cleared(problem, state, trial), state.status)
    state = probe.aim(problem, state, trial, starting)

    line: Line = optax.tree.where(failed, probe.leftover(trial), state.direction.line)
    state = state._replace(direction=state.direction._replace(line=line))
    search = _begin(problem, state, jnp.full_like(state.fun, 100))
    return state._replace(
        status=status,
        phase=jnp.where(failed, int(Phase.SEARCH), state.phase),
        search=optax.tree.where(failed, search, state.search),
        watch=optax.tree.where(failed, stopping.after_failed_probe(state.watch), state.watch),
    )


def _gradient_norm(problem: Problem, state: State) -> Array:
    g = state.jac if problem.box is None else problem.box.project(state.x, state.jac)
    return vectors.norm(g, problem.norm, problem.dtype)


def _report(problem: Problem, before: State, after: State, active: Array) -> State:
    assert problem.monitor is not None
    moved = active & (after.nit > before.nit)
    so_far = result(problem, after._replace(history=None))
    report = Report(so_far, moved, _gradient_norm(problem, after), after.watch.threshold)
    stop = problem.monitor(report)
    return after._replace(status=jnp.where(stop & ~after.done, int(Status.STOPPED), after.status))


def result(problem: Problem, state: State) -> Result:
    return Result(
        x=state.x,
        fun=state.fun.astype(problem.objective.output[0].dtype),
        jac=jax.tree.map(jnp.conj, state.jac),
        aux=state.aux,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        status=state.status,
        success=stopping.is_success(problem, state.status),
        history=None if state.history is None else history.padded(state.history, state.nit),
        _precision=problem.precision.name,
    )
