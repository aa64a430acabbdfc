"""The pass, in two halves: `next_point` says where to evaluate, and `take_in` gets the result.

Neither calls the objective, so a Python loop can drive them as well as a compiled one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import on_mesh_of, select, vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg._xla import buffers
from jaxcg._xla.branches import Stage, in_stages, only_if
from jaxcg.metrics.base import CurvaturePair, Sample
from jaxcg.objective.staged import Evaluation
from jaxcg.solver import decision as decisions
from jaxcg.solver import direction, history, searching
from jaxcg.solver.decision import Decision
from jaxcg.solver.direction import Turn, Values
from jaxcg.solver.method import Method
from jaxcg.solver.state import Phase, SolverState
from jaxcg.solver.trial import Trial, measure


def initial_state(method: Method, x0: Tree, blank_aux: Any = None) -> SolverState:
    length, (x0, entered) = method.history_length, method.space.enter(x0)
    state = SolverState(
        x=x0,
        g=optax.tree.zeros_like(x0),
        aux=blank_aux,
        direction=direction.initial(method.directions.metric, x0, method.dtype),
        control=decisions.initial(method.policy, method.space.is_valid(), entered),
        history=history.blank(length, method.dtype) if length else None,
        undetermined=jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x0),
    )
    return vary(on_mesh_of(x0, state), varying_axes(x0))


def next_point(method: Method, state: SolverState) -> Tree:
    step = _within_max_step(method, state).control.search.step
    x = method.space.piece(state.x, state.g).retract(state.x, step, state.direction.d)
    return buffers.opaque(x)


def take_in(
    method: Method,
    state: SolverState,
    evaluation: Evaluation,
    active: Array,
    fallback: Tree,
    may_branch: bool = True,
) -> SolverState:
    """The state after an evaluation at `next_point`.

    Args:
        active: False for a lane that is waiting for its batch, which stays as it is.
        fallback: Where to go back to if an interpolated iterate proves lost.
        may_branch: On a GPU each `cond` stalls the host, so a pass may have one. False if
            evaluating the objective already has it.
    """
    policy, state = method.policy, _within_max_step(method, state)
    trial = measured(method, state, evaluation)
    decision = decisions.decide(policy, state.control, state.direction.summary, trial, active)

    values = Values(state.control.value, decision.control.value)
    state = _show_to_metric(method, state, evaluation, decision)._replace(control=decision.control)
    move = Stage(decision.moves, functools.partial(_move, method, evaluation, decision, values))
    go_back = Stage(decision.goes_back, lambda state: state._replace(x=fallback))
    rare = [go_back] if policy.interpolation.is_used else []
    state = in_stages(state, move, *rare, may_branch=may_branch)
    state = state._replace(control=decisions.aim(policy, decision, state.direction.summary))
    return _record(method, state, decision)


def measured(method: Method, state: SolverState, evaluation: Evaluation) -> Trial:
    threshold = method.policy.termination.threshold(state.control.test)
    look_ahead = method.policy.interpolation.is_used
    d = method.space.transport(state.x, state.control.search.step, state.direction.d)
    trial = measure(method.space, evaluation, d, threshold, method.norm, look_ahead)
    if method.policy.termination.needs_stride:
        s = vectors.difference(evaluation.x, state.x)
        relative = jax.tree.map(
            lambda s, x: jnp.abs(s) / (1 + jnp.abs(vectors.widen(x))), s, state.x
        )
        trial = trial._replace(stride=vectors.norm(relative, jnp.inf, method.dtype))
    return trial._replace(longest=_longest(method, state))


def gradient_norm(method: Method, x: Tree, g: Tree) -> Array:
    return vectors.norm(method.space.gradient(x, g), method.norm, method.dtype)


def _longest(method: Method, state: SolverState) -> Array | None:
    return searching.longest_step(method.policy.limits.max_step, state.direction.d, method.dtype)


def _within_max_step(method: Method, state: SolverState) -> SolverState:
    search = searching.shortened(state.control.search, _longest(method, state))
    return state._replace(control=state.control._replace(search=search))


def _move(
    method: Method, at: Evaluation, decision: Decision, values: Values, state: SolverState
) -> SolverState:
    """Make the trial point, or the jump from it, the iterate, and take up the new direction."""
    space, metric = method.space, method.directions.metric
    turn = _turn(method, at, decision, values, state)
    # A jump keeps to the trial's face: the piece that no gradient widens.
    face = space.piece(at.x, optax.tree.zeros_like(at.g))
    old = state.x, face.one_sided(state.x, state.g)
    reached = method.policy.interpolation.onward(decision.ratio, old, (at.x, at.g))
    x, g = buffers.after(turn.summary.age, reached, old)

    def preconditioned() -> Tree:
        counted = vectors.scale(decision.step.scale, space.pursued(x, g))
        return space.admissible(x, g, metric.apply(turn.memory, counted))

    turn = turn._replace(z=buffers.repeated(preconditioned, turn.z, metric.is_elementwise))
    turned = turn.from_direction(space.transport(state.x, decision.step.step, state.direction.d))
    state = state._replace(x=x, g=g, aux=at.aux, direction=turned)
    if state.audit is None:
        return state
    searched_next = decision.control.running & decision.control.is_in(Phase.SEARCH)
    return state._replace(audit=select(searched_next, turn.audit, state.audit))


def _turn(
    method: Method, at: Evaluation, decision: Decision, values: Values, state: SolverState
) -> Turn:
    # A jump keeps to a straight piece of the path, so the space there is as at the trial point.
    space, x = method.space, at.x
    s, y = vectors.difference(at.x, state.x), _gradient_change(method, state, at)
    g, s, y = method.policy.interpolation.stretched(decision.ratio, at.g, s, y)
    return direction.turn(
        method.directions.at(x, functools.partial(space.project, x, g)),
        state.direction._replace(summary=decision.direction),
        decision.step,
        space.pursued(x, g),
        CurvaturePair(*space.curvature_pair(x, g, s, y)),
        values,
        admissible=functools.partial(space.admissible, x, g),
        audit=state.audit,
    )


def _gradient_change(method: Method, state: SolverState, at: Evaluation) -> Tree:
    """From the iterate to the trial, without any jump at either end."""
    piece = method.space.piece(state.x, state.g)
    return vectors.difference(piece.one_sided(at.x, at.g), piece.one_sided(state.x, state.g))


def _show_to_metric(
    method: Method, state: SolverState, at: Evaluation, decision: Decision
) -> SolverState:
    """For a metric that samples steps. The others are updated in `direction.turn`."""
    step = decision.step

    def pair() -> CurvaturePair:
        # The step as it was meant: a move lost to rounding would shrink that variable's weight.
        s = vectors.scale(step.step, state.direction.d)
        y = vectors.scale(decision.ratio, _gradient_change(method, state, at))
        return CurvaturePair(*method.space.curvature_pair(at.x, at.g, s, y))

    # The slopes give `s·y`, unless the step may have left the line.
    sy = jnp.where(step.restart, 0, step.step * (step.slope - decision.direction.line.slope))
    sample = Sample(pair, sy, decision.moves, decision.blocked)
    memory = method.directions.metric.sample(state.direction.memory, sample, step.reset)
    return state._replace(direction=state.direction._replace(memory=memory))


def _record(method: Method, state: SolverState, decision: Decision) -> SolverState:
    if state.history is None:
        return state
    control, summary = state.control, state.direction.summary
    norm = only_if(decision.moves, lambda _: gradient_norm(method, state.x, state.g), control.value)
    alpha = decision.step.step * decision.direction.line.scale
    entry = history.History(control.value, norm, alpha, summary.beta, summary.age == 0)
    return state._replace(history=history.record(state.history, control.nit, entry, decision.moves))
