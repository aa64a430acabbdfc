"""The loop for a solve that is watched or may pause, neither of which may change it.

A callback is promised true values, and a solve must not pause on an iterate that is lost. So an
interpolated iterate gets a pass of its own, whose evaluation the solver neither counts nor uses.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._control import like, on_mesh_of, select, vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg.loop import Loop
from jaxcg.objective.staged import Evaluation
from jaxcg.solver import interpolation, loop, resume, step
from jaxcg.solver.loop import Inputs, Problem
from jaxcg.solver.result import Result
from jaxcg.solver.state import Control, Phase, SolverState
from jaxcg.solver.status import Status


class Report(NamedTuple):
    """What a watcher is told after each pass."""

    result: Result
    is_new: Array  # whether this is the time to show an iterate
    gradient_norm: Array
    threshold: Array
    is_watching: Array  # false once the watcher has asked to stop


class Watcher(Protocol):
    @property
    def needs_true_values(self) -> bool: ...

    def __call__(self, report: Report) -> Array:
        """Whether the solve is to stop."""
        ...


class _Carry(NamedTuple):
    state: SolverState
    inspects: Array  # whether the next pass is only to see the iterate's true values
    stopping: Array
    until: Array  # the iteration after which to pause


def of_solve(inputs: Inputs) -> Loop:
    """From `x0` to the result."""

    def start(inputs: Inputs) -> _Carry:
        return _carry(loop.initial_state(inputs[0], inputs[2]), jnp.int32(loop.NEVER))

    return _loop(inputs, start, entry=lambda x0: x0)._replace(
        finish=lambda inputs, carry: loop.result(inputs[0], carry.state)
    )


def of_chunk(inputs: Inputs) -> Loop:
    """From a state and a number of iterations, to the state after them."""

    def start(inputs: Inputs) -> _Carry:
        problem, _, (state, iterations) = inputs
        state = resume.resumed(problem, state, to_end=iterations >= loop.NEVER - 1)
        return _carry(state, loop.later(state.control, iterations))

    return _loop(inputs, start, entry=lambda chunk: chunk[0].x)


def _carry(state: SolverState, until: Array) -> _Carry:
    no = jnp.zeros_like(state.control.running)
    return _Carry(state, *vary(on_mesh_of(state.x, (no, no, until)), varying_axes(state.x)))


def _loop(inputs: Inputs, start: Callable[[Inputs], _Carry], entry: Callable[[Tree], Tree]) -> Loop:
    def is_stepping(carry: _Carry) -> Array:
        return loop.is_descending(carry.state.control, carry.until) | carry.inspects

    return Loop(
        start=start,
        is_stepping=is_stepping,
        step=lambda inputs, carry: _pass(inputs[0], inputs[1], entry(inputs[2]), carry),
        is_waiting=lambda carry: carry.state.control.is_waiting,
        review=lambda inputs, carry: _certified(inputs[0], inputs[1], carry),
        finish=lambda _, carry: carry.state,
        calls_host=inputs[1] is not None or inputs[0].objective.full.has_effects,
        for_review=loop.with_curvature,
    )


def _pass(problem: Problem, watcher: Watcher | None, entry: Tree, carry: _Carry) -> _Carry:
    problem, (before, inspects, stopping, until) = on_mesh_of(entry, problem), carry
    going = loop.is_descending(before.control, until)
    asked = select(inspects, before.control.asking_for(0), before.control)
    state, evaluation = loop.one_pass(
        problem, before._replace(control=asked), going & ~inspects, entry
    )
    lost = interpolation.is_lost(asked, step.measured(problem.method, before, evaluation))
    control = select(inspects & (going | ~lost), before.control, state.control)

    moved = control.nit > before.control.nit
    true_values = watcher is not None and watcher.needs_true_values
    wanted = true_values | ~loop.is_descending(control, until)
    inspects_next = moved & control.interpolated & control.running & wanted & ~stopping
    state = state._replace(control=control)
    if watcher is not None:
        is_new = (moved & ~inspects_next) | inspects
        stopping |= watcher(_report(problem, state, evaluation, inspects, is_new, ~stopping))
        state = state._replace(control=select(stopping, _stopped(control), control))
    return like(_Carry(state, inspects_next & ~stopping, stopping, until), carry)


def _certified(problem: Problem, watcher: Watcher | None, carry: _Carry) -> _Carry:
    problem, no = on_mesh_of(carry.state.x, problem), jnp.zeros_like(carry.stopping)
    state = loop.certified(problem, carry.state)
    if watcher is not None:  # a progress bar has yet to see the end
        seen = Evaluation(state.x, state.control.value, state.g, state.aux)
        ended = carry.state.control.is_waiting & ~state.control.running
        watcher(_report(problem, state, seen, no, no, ended))
    return carry._replace(state=state)


def _report(
    problem: Problem,
    state: SolverState,
    seen: Evaluation,
    inspected: Array,
    is_new: Array,
    is_watching: Array,
) -> Report:
    known = state.control.value, state.g, state.aux
    value, g, aux = select(inspected, like((seen.value, seen.g, seen.aux), known), known)
    shown = state._replace(g=g, aux=aux, control=state.control._replace(value=value), history=None)
    norm = step.gradient_norm(problem.method, state.x, g)
    threshold = problem.method.policy.termination.threshold(state.control.test)
    result = dataclasses.replace(loop.result(problem, shown), _report=None)
    return Report(result, is_new & is_watching, norm, threshold, is_watching)


def _stopped(control: Control) -> Control:
    """Stopped as soon as the iterate's value and gradient are its own."""
    control = select(control.interpolated & control.running, control.asking_for(0), control)
    stops = control.running & ~control.is_in(Phase.ADOPT)
    return control._replace(status=jnp.where(stops, int(Status.STOPPED), control.status))
