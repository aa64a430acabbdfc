"""The solver: one flat loop, with one evaluation of the objective per pass.

Each pass evaluates the point that the state asks for and then does one of three things: goes on
with the line search, moves there and turns to a new direction, or goes on with a probe.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import lane_max, like, on_mesh_of, rarely, select, vary, varying_axes, when
from jaxcg._vectors import Tree
from jaxcg.solver import control, direction, history, probe, shortcut, stopping
from jaxcg.solver.control import Verdict
from jaxcg.solver.memory import Diagonal
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import Phase, Problem, Report, State
from jaxcg.solver.trial import Trial, evaluate, newton_first


def initial_state(problem: Problem, x0: Tree) -> State:
    length = problem.history_length
    state = State(
        x=x0,
        jac=optax.tree.zeros_like(x0),
        aux=jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), problem.objective.output[2]),
        direction=direction.initial(problem.steering, x0, problem.dtype),
        control=control.initial(problem.criteria, problem.box is None or problem.box.is_valid()),
        history=history.blank(length, problem.dtype) if length else None,
    )
    return vary(on_mesh_of(x0, state), varying_axes(x0))


def iterate(problem: Problem, state: State, until: Array | int | None = None) -> State:
    """Run to the end, or until iteration `until` is complete."""
    problem, entry = on_mesh_of(state.x, problem), state.x

    # Even with no pause the count is tested: XLA spends a tenth of the compile time on analysing a
    # loop whose condition reads a single number.
    last = jnp.iinfo(jnp.int32).max if until is None else until
    at_start = isinstance(until, int) and until == 0  # which is never interpolated
    may_pause_interpolated = problem.criteria.shortcuts and until is not None and not at_start

    def going(state: State) -> Array:
        return state.control.running & ((state.nit < last) | ~state.control.is_in(Phase.SEARCH))

    def body(state: State) -> State:
        after = one_pass(problem, state, going(state), entry)
        if may_pause_interpolated:
            after = _check_before_pause(problem, after, going(state) & ~going(after))
        return like(after if problem.monitor is None else _report(problem, state, after), state)

    # Lanes of a vmap leave together. Otherwise JAX would allow no host call, and would hold each
    # finished lane still with a further pass over the whole state.
    return lax.while_loop(lambda state: lane_max(going(state)), body, state)


def one_pass(problem: Problem, state: State, active: Array, entry: Tree) -> State:
    if problem.curvature is not None:
        state = state._replace(control=newton_first(problem, state, active))
    trial, reading = evaluate(problem, state)
    verdict = control.judge(
        problem.criteria, state.control, state.direction.heading, reading, active
    )
    state = _learn_scales(state, trial, verdict)
    state = when(verdict.moves, lambda state: _move(problem, state, trial, verdict), state)
    state = state._replace(
        control=control.follow(problem.criteria, verdict, state.direction.heading)
    )
    if state.history is not None:
        alpha = verdict.landing.step * verdict.heading.line.scale
        state = when(verdict.moves, lambda state: _record(problem, state, alpha), state)
    if problem.criteria.shortcuts:
        state = state._replace(x=rarely(verdict.retreats, lambda _: entry, state.x))
    return probe.aim(problem, state, trial, reading)


def _learn_scales(state: State, trial: Trial, verdict: Verdict) -> State:
    """Show the step to a diagonal metric. Inside the move's branch, XLA would copy its weights."""
    memory, landing = state.direction.memory, verdict.landing
    if not isinstance(memory, Diagonal):
        return state

    def secant() -> tuple[Tree, Tree]:
        # The step as it was meant: a move lost to rounding would shrink that variable's weight.
        s = vectors.scale(landing.step, state.direction.d)
        return s, vectors.scale(verdict.ratio, vectors.difference(trial.g, state.jac))

    # The slopes give `s·y`, unless the step may have left the heading.
    sy = jnp.where(landing.restart, 0, landing.step * (landing.slope - verdict.heading.line.slope))
    memory = memory.learn(secant, sy, verdict.moves, landing.forget, verdict.blocked)
    return state._replace(direction=state.direction._replace(memory=memory))


def _move(problem: Problem, state: State, trial: Trial, verdict: Verdict) -> State:
    """Make the trial the iterate and turn to a new direction."""
    before, after, box = (state.x, state.jac), (trial.x, trial.g), problem.box
    g, (s, y) = trial.g, vectors.difference(after, before)
    if problem.criteria.shortcuts:
        after = shortcut.vector_at(verdict.ratio, before, after)
        g, s, y = shortcut.step_at(verdict.ratio, g, s, y)
    old = state.direction._replace(heading=verdict.heading)
    toward = functools.partial(direction.turn, problem.steering, old, verdict.landing)
    if box is None:
        turn = toward(g, y, s)
    else:
        turn = toward(*box.on_face(trial.x, g, y, s), s, admissible=box.admitting(trial.x, g))
    # The age is never negative, but it orders this write after the sums that read the old iterate,
    # and XLA then needs no copy.
    x, g = select(turn.heading.age < 0, before, after)
    # Where `z` is cheap, it is made again from the stored gradient and so never written out.
    if box is None and problem.steering.is_euclidean:
        turn = turn._replace(z=g)
    elif box is None and isinstance(turn.memory, Diagonal):
        turn = turn._replace(z=turn.memory.apply(vectors.scale(verdict.landing.scale, g)))
    return state._replace(x=x, jac=g, aux=trial.aux, direction=turn.taken(old))


def _check_before_pause(problem: Problem, state: State, pausing: Array) -> State:
    """The next chunk may retreat to this iterate, so it must not be lost.

    The evaluation is not counted or used, so that a solve does not depend on where it pauses.
    """
    again = state.control.at_iterate()

    def is_lost(_: Array) -> Array:
        return shortcut.is_lost(again, evaluate(problem, state._replace(control=again))[1])

    lost = rarely(pausing & state.interpolated, is_lost, jnp.zeros_like(pausing))
    return state._replace(control=select(lost, again, state.control))


def _gradient_norm(problem: Problem, state: State) -> Array:
    g = state.jac if problem.box is None else problem.box.project(state.x, state.jac)
    return vectors.norm(g, problem.norm, problem.dtype)


def _record(problem: Problem, state: State, alpha: Array) -> State:
    assert state.history is not None
    heading, norm = state.direction.heading, _gradient_norm(problem, state)
    entry = history.History(state.fun, norm, alpha, heading.beta, heading.age == 0)
    return state._replace(history=history.record(state.history, state.nit, entry))


def _report(problem: Problem, before: State, after: State) -> State:
    assert problem.monitor is not None
    so_far = result(problem, after._replace(history=None))
    threshold = after.control.watch.threshold
    report = Report(so_far, after.nit > before.nit, _gradient_norm(problem, after), threshold)
    status = jnp.where(problem.monitor(report) & ~after.done, int(Status.STOPPED), after.status)
    return after._replace(control=after.control._replace(status=status))


def result(problem: Problem, state: State) -> Result:
    return Result(
        x=state.x,
        fun=state.fun.astype(problem.objective.output[0].dtype),
        jac=optax.tree.conj(state.jac),
        aux=state.aux,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        status=state.status,
        success=stopping.is_success(problem.criteria, state.status),
        history=None if state.history is None else history.padded(state.history, state.nit),
        _precision=problem.criteria.precision.name,
    )
