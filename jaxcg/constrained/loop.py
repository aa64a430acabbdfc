"""The loops of a constrained solve, by either method."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import like, on_mesh_of, select, vary, varying_axes
from jaxcg._precision import epsilon
from jaxcg._vectors import Tree
from jaxcg.constrained import problem as problems
from jaxcg.constrained.augmented import step as augmented
from jaxcg.constrained.interior import method as interior
from jaxcg.constrained.lagrangian import Dual
from jaxcg.constrained.problem import ConstrainedProblem, State
from jaxcg.loop import Loop
from jaxcg.solver import loop, resume, step, watching
from jaxcg.solver.loop import Inputs
from jaxcg.solver.result import Result
from jaxcg.solver.status import Status

_SAME = 0.75  # the power of ε within which a stored value is taken to be the function's own


class _Carry(NamedTuple):
    state: State
    until: Array  # the iteration after which to pause


def initial_state(problem: ConstrainedProblem, x0: Tree) -> State:
    return _method(problem).initial_state(problem, x0)


def result(problem: ConstrainedProblem, state: State) -> tuple[Result, Dual]:
    return problems.result(problem, state.inner, _method(problem).dual(problem, state))


def of_solve(inputs: Inputs) -> Loop:
    """From `x0` to the result."""
    whole = _loop(inputs, lambda problem, x0: (initial_state(problem, x0), jnp.int32(loop.NEVER)))
    return whole._replace(
        finish=lambda inputs, carry: result(inputs[0], carry.state), lane_size=_lane_size
    )


def of_start(inputs: Inputs) -> Loop:
    """To the state in which `x0` has been evaluated."""
    return of_solve(inputs)._replace(
        is_stepping=lambda carry: loop.is_unevaluated(carry.state.inner.control),
        is_waiting=lambda carry: jnp.zeros_like(carry.state.inner.control.running),
        review=lambda _, carry: carry,
        finish=lambda _, carry: carry.state,
        lane_size=None,
    )


def of_chunk(inputs: Inputs) -> Loop:
    """From a state and a number of iterations, to the state after them."""

    def start(problem: ConstrainedProblem, chunk: tuple[State, Array]) -> tuple[State, Array]:
        state = _resumed(problem, chunk[0])
        return state, loop.later(state.inner.control, chunk[1])

    return _loop(inputs, start)


def _method(problem: ConstrainedProblem) -> ModuleType:
    return augmented if problem.derivatives is None else interior


def _loop(inputs: Inputs, begin: Callable[..., tuple[State, Array]]) -> Loop:
    problem, watcher, _ = inputs
    method = _method(problem)

    def start(inputs: Inputs) -> _Carry:
        state, until = begin(inputs[0], inputs[2])
        return _Carry(state, vary(on_mesh_of(state.inner.x, until), varying_axes(state.inner.x)))

    def one_pass(inputs: Inputs, old: _Carry) -> _Carry:
        problem, is_watching = on_mesh_of(old.state.inner.x, inputs[0]), method.is_descending(*old)
        return _watched(problem, inputs[1], old, method.one_pass(problem, *old), is_watching)

    def review(inputs: Inputs, old: _Carry) -> _Carry:
        problem = on_mesh_of(old.state.inner.x, inputs[0])
        is_watching = old.state.inner.control.is_waiting
        return _watched(problem, inputs[1], old, method.certified(problem, old.state), is_watching)

    effects = problem.objective.full.has_effects or problem.constraints.fun.has_effects
    return Loop(
        start=start,
        is_stepping=lambda carry: method.is_descending(*carry),
        step=one_pass,
        is_waiting=lambda carry: carry.state.inner.control.is_waiting,
        review=review,
        finish=lambda _, carry: carry.state,
        calls_host=effects or watcher is not None,
        for_review=loop.with_curvature,
    )


def _lane_size(inputs: Inputs) -> int:
    problem, _, x = inputs
    rows = vectors.size(x) + problem.constraints.lower.size
    return loop.lane_size(inputs) + rows if problem.derivatives is None else rows * rows


def _watched(
    problem: ConstrainedProblem, watcher: Any, old: _Carry, state: State, is_watching: Array
) -> _Carry:
    if watcher is None:
        return old._replace(state=state)
    inner, control = state.inner, state.inner.control
    report = watching.Report(
        result=dataclasses.replace(result(problem, state)[0], history=None, _report=None),
        is_new=control.nit > old.state.inner.control.nit,
        gradient_norm=step.gradient_norm(problem.method, inner.x, inner.g),
        threshold=problem.method.policy.termination.threshold(control.test),
        is_watching=is_watching,
    )
    status = jnp.where(watcher(report) & control.running, int(Status.STOPPED), control.status)
    inner = inner._replace(control=control._replace(status=status))
    return like(old._replace(state=state._replace(inner=inner)), old)


def _resumed(problem: ConstrainedProblem, state: State) -> State:
    """Or a new solve from its `x`, if the functions differ there. That call is not counted."""
    inner, policy = state.inner, problem.method.policy
    control, old, new = inner.control, inner.aux, problems.evaluate(problem, inner.x)
    share, dtype = epsilon(problem.constraints.precision) ** _SAME, problem.method.dtype

    def differs(old: Tree, new: Tree, size: Array | float) -> Array:
        change = vectors.sum_abs(vectors.difference(old, new), dtype)
        return change > share * (vectors.sum_abs(old, dtype) + size)

    # Near a solution the terms of a constraint cancel, and its rounding is as large as they are.
    changed = differs(old.value, new.value, jnp.abs(control.progress.start_value))
    changed |= differs(old.c, new.c, jnp.sum(_method(problem).scales(state)))
    test, is_new_test = policy.termination.taking_over(control.test, control.status)
    changed |= (
        ~control.running & ~resume.is_paused(control) & (is_new_test | differs(old.g, new.g, 0))
    )
    status = jnp.where(resume.is_paused(control), int(Status.RUNNING), control.status)
    control = _method(problem).limited(problem, control._replace(status=status, test=test))
    reopened = like(state._replace(inner=inner._replace(control=control, aux=new)), state)
    return select(changed, like(initial_state(problem, inner.x), state), reopened)
