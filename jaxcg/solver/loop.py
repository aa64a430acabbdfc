"""The compiled loop: one evaluation of the objective per pass, so that it is compiled once."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._control import lane_max, like, on_mesh_of, when
from jaxcg._vectors import Tree
from jaxcg.solver import history, searching, step
from jaxcg.solver.messages import Report
from jaxcg.solver.method import Method
from jaxcg.solver.objective import Objective
from jaxcg.solver.precision import epsilon
from jaxcg.solver.result import Result
from jaxcg.solver.state import Control, Phase, SolverState
from jaxcg.solver.status import Status
from jaxcg.solver.trial import Evaluation

NEVER = jnp.iinfo(jnp.int32).max


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Objective
    method: Method


def initial_state(problem: Problem, x0: Tree) -> SolverState:
    aux = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), problem.objective.full.output[2])
    return step.initial_state(problem.method, x0, aux)


def iterate(problem: Problem, state: SolverState, until: Array | int = NEVER) -> SolverState:
    """Run to the end, or until iteration `until` is complete."""
    problem, entry = on_mesh_of(state.x, problem), state.x

    def body(state: SolverState) -> SolverState:
        return one_pass(problem, state, is_going(state.control, until), entry)[0]

    # Lanes of a vmap leave together. Otherwise JAX would hold each finished lane still with a
    # further pass over the whole state.
    return lax.while_loop(lambda state: lane_max(is_going(state.control, until)), body, state)


def is_going(control: Control, until: Array | int) -> Array:
    """A solve pauses only where a search is about to begin."""
    return control.running & ((control.nit < until) | ~control.is_in(Phase.SEARCH))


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
        status=control.status,
        success=policy.termination.is_success(control.status),
        history=None if state.history is None else history.padded(state.history, control.nit),
        _precision=policy.precision.name,
        _report=_report(problem.method, state),
    )


def _report(method: Method, state: SolverState) -> Report:
    control, search = state.control, state.control.search
    # The next search's first trial is the solver's best guess at Newton's step.
    gain = jnp.abs(search.origin.slope * search.step) / 2
    rounding = epsilon(method.policy.precision) * jnp.abs(control.value)
    figures = (
        step.gradient_norm(method, state.x, state.g),
        gain,
        jnp.maximum(control.progress.noise, rounding),
    )
    cause = method.policy.termination.cause(control.test).astype(gain.dtype)
    checked = control.is_in(Phase.CHECK) & (control.status != int(Status.MAX_EVALUATIONS))
    loose = jax.tree.map(lambda d: checked & (d == 1), state.direction.d)
    extent = method.directions.metric.extent
    return Report(jnp.pad(jnp.stack([*figures, cause]), (0, 1), constant_values=extent), loose)


def _newton_first(problem: Problem, state: SolverState, active: Array) -> Control:
    """For a search that starts from Newton's step. The product counts as an evaluation."""
    control, curvature = state.control, problem.objective.curvature
    if curvature is None:
        return control

    def aim(control: Control) -> Control:
        search = searching.from_newton_step(control.search, curvature(state.x, state.direction.d))
        return control._replace(search=search, nfev=control.nfev + 1, njev=control.njev + 1)

    new_search = active & control.is_in(Phase.SEARCH) & (control.search.trials == 0)
    # One each for the product, the trial and the search's best step.
    return when(new_search & problem.method.policy.limits.has_evaluations(control, 3), aim, control)
