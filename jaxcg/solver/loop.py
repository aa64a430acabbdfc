"""The descent as a `Loop`. A pass evaluates the objective once, so that it is compiled once."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import like, on_mesh_of, when
from jaxcg._precision import epsilon
from jaxcg._vectors import Tree
from jaxcg.loop import Loop
from jaxcg.objective.staged import Evaluation, Objective
from jaxcg.solver import certifying, direction, history, searching, step
from jaxcg.solver.messages import Report
from jaxcg.solver.method import Method
from jaxcg.solver.result import Result
from jaxcg.solver.state import Control, Phase, SolverState

NEVER = jnp.iinfo(jnp.int32).max


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Objective
    method: Method

    def with_curvature(self) -> Self:
        return dataclasses.replace(self, objective=self.objective.with_curvature())


Inputs = tuple[Any, Any, Any]  # the problem, a watcher or `None`, and where to start


def initial_state(problem: Problem, x0: Tree) -> SolverState:
    aux = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), problem.objective.full.output[2])
    return step.initial_state(problem.method, x0, aux)


def of_solve(inputs: Inputs) -> Loop:
    """From `x0` to the end, unwatched."""

    def descend(inputs: Inputs, state: SolverState) -> SolverState:
        problem, _, x0 = inputs
        return one_pass(on_mesh_of(x0, problem), state, is_descending(state.control), x0)[0]

    return Loop(
        start=lambda inputs: initial_state(inputs[0], inputs[2]),
        is_stepping=lambda state: is_descending(state.control),
        step=descend,
        is_waiting=lambda state: state.control.is_waiting,
        review=lambda inputs, state: certified(on_mesh_of(state.x, inputs[0]), state),
        finish=lambda inputs, state: result(inputs[0], state),
        calls_host=inputs[0].objective.full.has_effects,
        for_review=with_curvature,
        lane_size=lane_size,
    )


def of_start(inputs: Inputs) -> Loop:
    """To the state in which `x0` has been evaluated."""
    return of_solve(inputs)._replace(
        is_stepping=lambda state: is_unevaluated(state.control),
        is_waiting=lambda state: jnp.zeros_like(state.control.running),
        review=lambda _, state: state,
        finish=lambda _, state: state,
        for_review=lambda inputs: inputs,
        lane_size=None,
    )


def with_curvature(inputs: Inputs) -> Inputs:
    return inputs[0].with_curvature(), *inputs[1:]


def lane_size(inputs: Inputs) -> int:
    method, x = inputs[0].method, inputs[2]
    kept = jax.eval_shape(lambda: direction.initial(method.directions.metric, x, method.dtype))
    return vectors.size((x, x, kept))


def is_unevaluated(control: Control) -> Array:
    return control.running & (control.nfev == 0)


def later(control: Control, iterations: Array) -> Array:
    """The count of iterations after this many more."""
    return control.nit + jnp.minimum(iterations, NEVER - control.nit)


def is_descending(control: Control, until: Array | int = NEVER) -> Array:
    """Whether a pass is due. A solve pauses only where a search is about to begin."""
    may_search = control.is_in(Phase.SEARCH) & (control.nit < until)
    return control.running & (may_search | control.is_in(Phase.ADOPT))


def certified(problem: Problem, state: SolverState) -> SolverState:
    return certifying.certified(problem.method, problem.objective.for_certifier(), state)


def one_pass(
    problem: Problem, state: SolverState, active: Array, fallback: Tree
) -> tuple[SolverState, Evaluation]:
    state = state._replace(control=_newton_first(problem, state, active))
    evaluation = evaluate(problem, state)
    may_branch = not problem.objective.branches
    after = step.take_in(problem.method, state, evaluation, active, fallback, may_branch)
    return like(after, state), evaluation


def evaluate(problem: Problem, state: SolverState) -> Evaluation:
    """At the point that the state asks for."""
    control = state.control
    needs_gradient = searching.needs_gradient(control.phase, control.search)
    last = Evaluation(state.x, control.value, state.g, state.aux)
    return problem.objective.evaluate(step.next_point(problem.method, state), needs_gradient, last)


def result(problem: Problem, state: SolverState) -> Result:
    control, policy = state.control, problem.method.policy
    return Result(
        x=state.x,
        fun=control.value.astype(problem.objective.full.output[0].dtype),
        jac=optax.tree.conj(state.g),
        aux=state.aux,
        nit=control.nit,
        nfev=control.nfev,
        njev=control.njev,
        nhev=control.nhev,
        status=control.status,
        success=policy.termination.is_success(control.status),
        history=None if state.history is None else history.padded(state.history, control.nit),
        _precision=policy.precision.name,
        _report=_report(problem.method, state),
    )


def _report(method: Method, state: SolverState) -> Report:
    control, search = state.control, state.control.search
    # The next search's first trial is the solver's best guess at Newton's step.
    decrease = jnp.abs(search.origin.slope * search.step) / 2
    rounding = epsilon(method.policy.precision) * jnp.abs(control.value)
    figures = (
        step.gradient_norm(method, state.x, state.g),
        decrease,
        jnp.maximum(control.progress.noise, rounding),
    )
    cause = method.policy.termination.cause(control.test).astype(decrease.dtype)
    extent = method.directions.metric.extent
    return Report(
        jnp.pad(jnp.stack([*figures, cause]), (0, 1), constant_values=extent), state.undetermined
    )


def _newton_first(problem: Problem, state: SolverState, active: Array) -> Control:
    """For a search that starts from Newton's step."""
    control, objective = state.control, problem.objective
    if not objective.newton_first:
        return control

    def aim(control: Control) -> Control:
        curvature = objective.curvature_along(state.x, state.direction.d, problem.method.dtype)
        search = searching.from_newton_step(control.search, curvature)
        return control._replace(search=search, nhev=control.nhev + 1)

    new_search = active & control.is_in(Phase.SEARCH) & (control.search.trials == 0)
    return when(new_search, aim, control)
