"""The compiled programs behind `minimize` and `Solver`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import is_traced
from jaxcg._vectors import Tree
from jaxcg._xla import lanes
from jaxcg._xla.staging import call_compiled, holds_refs, without_numpy
from jaxcg.drivers.host.monitor import Monitor
from jaxcg.drivers.inputs.refs import forbid_derivatives
from jaxcg.drivers.options import as_count
from jaxcg.sensitivity import kkt
from jaxcg.solver import direction, loop, resume, watching
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Result
from jaxcg.solver.state import SolverState

T = TypeVar("T")


def solve(
    run: Callable[..., T],
    problem: Problem,
    monitor: Monitor | None,
    start: Any,
    approximate: bool,
) -> T:
    """`run`, with the derivatives of the minimum that it finds."""
    inputs = problem, (monitor, start)
    if not is_traced(inputs):
        return run(*inputs)
    if holds_refs(inputs):
        forbid_derivatives(without_numpy(inputs))
        return run(*inputs)
    return kkt.differentiable(run, bool(approximate), *without_numpy(inputs))


def from_start(problem: Problem, rest: tuple[Monitor | None, Tree]) -> Result:
    return launch(_minimize, problem, *rest)


def from_state(problem: Problem, rest: tuple[Monitor | None, SolverState]) -> Result:
    # The very program that `step` runs, so that rounding does not depend on where a solve paused.
    return call_compiled(loop.result, problem, step(problem, *rest, as_count(math.inf)))


def init(problem: Problem, x: Tree) -> SolverState:
    return call_compiled(_init, problem, x)


def step(
    problem: Problem, monitor: Monitor | None, state: SolverState, iterations: Array
) -> SolverState:
    return launch(_step, problem, monitor, state, iterations)


def launch(function: Callable[..., T], problem: Problem, monitor: Monitor | None, *args: Any) -> T:
    if monitor is None:
        return call_compiled(function, problem, None, *args)
    with monitor.relaying_exceptions() as monitor:
        output = call_compiled(function, problem, monitor, *args)
        return output if is_traced(output) else jax.block_until_ready(output)


def _minimize(problem: Problem, monitor: Monitor | None, x: Tree) -> Result:
    if monitor is not None:
        start = loop.initial_state(problem, x)
        return loop.result(problem, watching.iterate(problem, start, monitor.with_own_bar()))

    result = lanes.run(loop.of_solve(problem.objective), (problem, x), lane_size(problem, x))
    lanes.show_to_checkify(problem.objective.full, x, result.x)
    return result


def lane_size(problem: Problem, x: Tree) -> int:
    method = problem.method
    kept = jax.eval_shape(lambda: direction.initial(method.directions.metric, x, method.dtype))
    return vectors.size((x, x, kept))


def _init(problem: Problem, x: Tree) -> SolverState:
    # One pass evaluates the start. The loop would compile the certifier too.
    solve = loop.of_solve(problem.objective)
    return solve.step((problem, x), solve.start((problem, x)))


def _step(
    problem: Problem, monitor: Monitor | None, state: SolverState, iterations: Array
) -> SolverState:
    state = resume.resumed(problem, state, to_end=iterations == as_count(math.inf))
    nit = state.control.nit
    until = nit + jnp.minimum(iterations, loop.NEVER - nit)
    return watching.iterate(problem, state, monitor, until)
