"""The loop for a solve that is watched or may pause, neither of which may change it.

A callback is promised true values, and a solve must not pause on an iterate that is lost. So an
interpolated iterate gets a pass of its own, whose evaluation the solver neither counts nor uses.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._control import like, on_mesh_of, select, vary, varying_axes
from jaxcg._xla import lanes
from jaxcg.solver import interpolation, loop, step
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Result
from jaxcg.solver.state import Control, Phase, SolverState
from jaxcg.solver.status import Status
from jaxcg.solver.trial import Evaluation


class Report(NamedTuple):
    """What a watcher is told after each pass."""

    result: Result
    is_new: Array  # whether this is the time to show an iterate
    gradient_norm: Array
    threshold: Array
    heeded: Array  # false once the watcher has asked to stop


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


def iterate(
    problem: Problem, state: SolverState, watcher: Watcher | None, until: Array | int = loop.NEVER
) -> SolverState:
    """As `loop.iterate`."""
    problem, entry = on_mesh_of(state.x, problem), state.x
    method, true_values = problem.method, watcher is not None and watcher.needs_true_values

    def body(carry: _Carry) -> _Carry:
        before, inspects, stopping = carry
        going = loop.is_descending(before.control, until)
        asked = select(inspects, before.control.asking_for(0), before.control)
        state, evaluation = loop.one_pass(
            problem, before._replace(control=asked), going & ~inspects, entry
        )

        lost = interpolation.is_lost(asked, step.measured(method, before, evaluation))
        control = select(inspects & (going | ~lost), before.control, state.control)
        moved = control.nit > before.control.nit
        wanted = true_values | ~loop.is_descending(control, until)
        inspects_next = moved & control.interpolated & control.running & wanted & ~stopping
        state = state._replace(control=control)
        if watcher is not None:
            is_new = (moved & ~inspects_next) | inspects
            stopping |= watcher(_report(problem, state, evaluation, inspects, is_new, ~stopping))
            state = state._replace(control=select(stopping, _stopped(control), control))
        return like(_Carry(state, inspects_next & ~stopping, stopping), carry)

    def certify(_: None, carry: _Carry) -> _Carry:
        state = loop.certified(problem, carry.state)
        if watcher is not None:  # a progress bar has yet to see the end
            seen, ended = (
                Evaluation(state.x, state.control.value, state.g, state.aux),
                carry.state.control.is_waiting,
            )
            watcher(_report(problem, state, seen, no, no, ended & ~state.control.running))
        return carry._replace(state=state)

    watched = lanes.Loop(
        is_stepping=lambda carry: loop.is_descending(carry.state.control, until) | carry.inspects,
        step=lambda _, carry: body(carry),
        is_waiting=lambda carry: carry.state.control.is_waiting,
        review=certify,
        calls_host=watcher is not None or problem.objective.full.has_effects,
    )
    no = vary(on_mesh_of(state.x, jnp.zeros_like(state.control.running)), varying_axes(state.x))
    return lanes.to_the_end(watched, None, _Carry(state, no, no)).state


def _report(
    problem: Problem,
    state: SolverState,
    seen: Evaluation,
    inspected: Array,
    is_new: Array,
    heeded: Array,
) -> Report:
    known = state.control.value, state.g, state.aux
    value, g, aux = select(inspected, like((seen.value, seen.g, seen.aux), known), known)
    shown = state._replace(g=g, aux=aux, control=state.control._replace(value=value), history=None)
    norm = step.gradient_norm(problem.method, state.x, g)
    threshold = problem.method.policy.termination.threshold(state.control.test)
    result = dataclasses.replace(loop.result(problem, shown), _report=None)
    return Report(result, is_new & heeded, norm, threshold, heeded)


def _stopped(control: Control) -> Control:
    """Stopped as soon as the iterate's value and gradient are its own."""
    control = select(control.interpolated & control.running, control.asking_for(0), control)
    stops = control.running & ~control.is_in(Phase.ADOPT)
    return control._replace(status=jnp.where(stops, int(Status.STOPPED), control.status))
