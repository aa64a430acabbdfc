"""The compiled programs behind `minimize` and `Solver`."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
from jax import Array
from jax.tree_util import Partial

from jaxcg._checks import is_traced
from jaxcg._vectors import Tree
from jaxcg._xla.staging import call_compiled, holds_refs, without_numpy
from jaxcg.constrained import loop as constrained
from jaxcg.constrained.problem import ConstrainedProblem
from jaxcg.frontends.inputs.refs import forbid_derivatives
from jaxcg.frontends.options import as_count
from jaxcg.frontends.watching.monitor import Monitor
from jaxcg.loop import fused, stepper
from jaxcg.sensitivity import kkt
from jaxcg.solver import loop, watching
from jaxcg.solver.loop import Inputs, Problem
from jaxcg.solver.result import Result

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


def from_start(problem: Problem, rest: tuple[Monitor | None, Tree]) -> Any:
    monitor, x = rest
    own = _loops(problem, loop if monitor is None else watching)
    return launch(own.of_solve, problem, monitor and monitor.with_own_bar(), x)


def from_state(problem: Problem, rest: tuple[Monitor | None, Any]) -> Any:
    # The very program that `step` runs, so that rounding does not depend on where a solve paused.
    end = step(problem, *rest, as_count(math.inf))
    return call_compiled(_loops(problem, loop).result, problem, end)


def blank(problem: Problem, x: Tree) -> Any:
    """The state before `x` has been evaluated."""
    return _loops(problem, loop).initial_state(problem, x)


def init(problem: Problem, x: Tree) -> Any:
    return launch(_loops(problem, loop).of_start, problem, None, x)


def step(problem: Problem, monitor: Monitor | None, state: Any, iterations: Array) -> Any:
    return launch(_loops(problem, watching).of_chunk, problem, monitor, (state, iterations))


def _loops(problem: Problem, otherwise: ModuleType) -> ModuleType:
    return constrained if isinstance(problem, ConstrainedProblem) else otherwise


def launch(loop_of: stepper.LoopOf, problem: Problem, monitor: Monitor | None, start: Any) -> Any:
    if monitor is None:
        return _drive(loop_of, (problem, None, start))
    with monitor.relaying_exceptions() as monitor:
        output = _drive(loop_of, (problem, monitor, start))
        return output if is_traced(output) else jax.block_until_ready(output)


def _drive(loop_of: stepper.LoopOf, inputs: Inputs) -> Any:
    if stepper.can_drive(inputs):
        return stepper.solve(loop_of, inputs)
    if inputs[0].objective.full.has_derivative_rules:  # compiled code must not differentiate it
        inputs = loop_of(inputs).for_review(inputs)
    return call_compiled(_solve, Partial(loop_of), inputs)


def _solve(loop_of: Any, inputs: Inputs) -> Any:
    output = fused.run(loop_of(inputs), inputs)
    if isinstance(output, Result):
        fused.show_to_checkify(inputs[0].objective.full, inputs[2], output.x)
    return output
