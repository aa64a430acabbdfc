"""`minimize` with constraints."""

import dataclasses
from typing import Any

from jaxcg._control import on_mesh_of, select, vary, varying_axes
from jaxcg._matmul import full_precision_by_default
from jaxcg._vectors import Tree
from jaxcg._xla import lanes
from jaxcg.constrained import loop
from jaxcg.constrained.lagrangian import Constraints, Penalty
from jaxcg.constrained.loop import ConstrainedProblem, State
from jaxcg.drivers import programs
from jaxcg.drivers.host.monitor import Monitor
from jaxcg.drivers.inputs.constraints import stage_constraints
from jaxcg.drivers.options import Options
from jaxcg.sensitivity import kkt
from jaxcg.solver import step, watching
from jaxcg.solver.interpolation import Interpolation
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Result

Inputs = tuple[ConstrainedProblem, Monitor | None, Tree]


def solve(options: Options, x0: Tree, args: Any) -> Result:
    variables, problem, x = options.from_start(x0, args)
    with full_precision_by_default():
        constraints = stage_constraints(options.constraints, variables, x, problem.method)
        axes = varying_axes((constraints.fun.output, constraints.lower, constraints.upper))
        if axes - varying_axes(x):  # inside shard_map, they give each device a problem of its own
            return solve(options, variables.unpack(vary(x, axes)), args)
        whole = _constrained_by(constraints, problem, x)
    monitor, approximate = options.monitor(variables), options.approximate_derivatives
    result, _ = programs.solve(_run, whole, monitor, x, approximate)
    return options.presented(problem, variables, result)


def _constrained_by(constraints: Constraints, problem: Problem, x: Tree) -> ConstrainedProblem:
    # A subproblem ends by the constraints' values at an iterate, so each is evaluated.
    policy = dataclasses.replace(problem.method.policy, interpolation=Interpolation())
    method = dataclasses.replace(problem.method, policy=policy)
    penalty = Penalty.of(constraints, x)
    return ConstrainedProblem(problem.objective, method, constraints, penalty)


def _run(problem: ConstrainedProblem, rest: tuple[Monitor | None, Tree]) -> kkt.Solution:
    return programs.launch(_constrained, problem, *rest)


def _constrained(problem: ConstrainedProblem, monitor: Monitor | None, x: Tree) -> kkt.Solution:
    subproblems = lanes.Loop(
        start=lambda inputs: loop.initial_state(inputs[0], inputs[2]),
        is_stepping=loop.is_descending,
        step=_watched_pass,
        is_waiting=lambda state: state.inner.control.is_waiting,
        review=lambda inputs, state: loop.certified(inputs[0], state),
        finish=lambda inputs, state: loop.result(inputs[0], state),
        calls_host=problem.objective.full.has_effects or problem.constraints.fun.has_effects,
    )
    inputs = problem, monitor and monitor.with_own_bar(), x
    return lanes.run(
        subproblems, inputs, programs.lane_size(problem, x) + problem.constraints.lower.size
    )


def _watched_pass(inputs: Inputs, before: State) -> State:
    problem, monitor, x = inputs
    problem = on_mesh_of(x, problem)
    state = loop.one_pass(problem, before)
    if monitor is None:
        return state
    inner, control = state.inner, state.inner.control
    report = watching.Report(
        result=dataclasses.replace(loop.result(problem, state)[0], history=None, _report=None),
        is_new=control.nit > before.inner.control.nit,
        gradient_norm=step.gradient_norm(problem.method, inner.x, inner.g),
        threshold=problem.method.policy.termination.threshold(control.test),
        heeded=loop.is_descending(before),
    )
    return select(monitor(report) & control.running, loop.stopped(state), state)
