"""One loop for all subproblems, so that it is compiled once and no lane waits for another."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import like, on_mesh_of, rarely, select, vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg.constrained import outer, scales
from jaxcg.constrained.lagrangian import Augmented, Constraints, Dual, Parts, Penalty
from jaxcg.constrained.outer import Subproblem
from jaxcg.solver import decision, loop
from jaxcg.solver.loop import Problem
from jaxcg.solver.method import Policy
from jaxcg.solver.result import Result
from jaxcg.solver.state import Control, Phase, SolverState
from jaxcg.solver.status import Cause, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedProblem(Problem):
    constraints: Constraints
    penalty: Penalty


class Point(NamedTuple):
    x: Tree
    parts: Parts


class State(NamedTuple):
    inner: SolverState  # its aux is `Parts`
    subproblem: Subproblem
    opens: Array  # whether the next pass, at the iterate itself, begins the subproblem
    closes: Array  # whether the certifier has ended it, which the next pass is to conclude
    safest: Point  # the iterate of least violation


def initial_state(problem: ConstrainedProblem, x0: Tree) -> State:
    inner, constraints = loop.initial_state(problem, x0), problem.constraints
    types = problem.objective.full.output[0], constraints.fun.output
    value, c = (jnp.zeros(t.shape, t.dtype) for t in types)
    parts = Parts(value, inner.g, inner.aux, c)
    status = jnp.where(constraints.is_valid(), inner.control.status, int(Status.INVALID_BOUNDS))
    inner = inner._replace(aux=parts, control=inner.control._replace(status=status))
    nowhere = Point(inner.x, parts._replace(c=c + jnp.nan))
    state = State(inner, outer.before_first(c), jnp.asarray(False), jnp.asarray(False), nowhere)
    return vary(on_mesh_of(x0, state), varying_axes(x0))


def one_pass(problem: ConstrainedProblem, old: State) -> State:
    constraints, this, before = problem.constraints, old.subproblem, old.inner.control
    objective = Augmented.of(problem.objective, problem.penalty, this.dual, old.opens | old.closes)
    descends = loop.is_descending(before, loop.NEVER)
    spared = old.opens.astype(jnp.int32)  # the pass counts an evaluation, even if it calls no `fun`
    inner = old.inner._replace(
        control=before._replace(nfev=before.nfev - spared, njev=before.njev - spared)
    )
    inner, _ = loop.one_pass(Problem(objective, problem.method), inner, descends, inner.x)
    control = select(old.opens, _opened(inner.control, this), inner.control)
    inner = _with_own_history(inner._replace(control=control))

    is_worse = _violation(problem, this, inner.aux) > _violation(problem, this, old.safest.parts)
    safest = select(is_worse, old.safest, Point(inner.x, inner.aux))
    is_due = (
        outer.is_solved_enough(constraints, this, inner.aux.c, _slope(problem, inner, this.scales))
        | outer.has_strayed(constraints, this, inner.aux)
        | ((this.unit == 0) & (vectors.sum_abs(inner.aux.g, this.unit.dtype) > 0))
    )
    over = ((control.nit > before.nit) & is_due) | ~control.running | (this.number == 0)
    state = State(inner, this, jnp.zeros_like(old.opens), jnp.zeros_like(old.closes), safest)
    concludes = (descends & over) | old.closes
    return like(rarely(concludes, lambda state: _next_subproblem(problem, state), state), old)


def is_descending(state: State) -> Array:
    return loop.is_descending(state.inner.control, loop.NEVER) | state.closes


def certified(problem: ConstrainedProblem, old: State) -> State:
    problem = on_mesh_of(old.inner.x, problem)
    objective = Augmented.of(problem.objective, problem.penalty, old.subproblem.dual, old.opens)
    inner = loop.certified(Problem(objective, problem.method), old.inner)
    ended = old.inner.control.is_waiting & ~inner.control.running
    return old._replace(inner=inner, closes=old.closes | ended)


def stopped(state: State) -> State:
    control = state.inner.control
    control = control._replace(status=jnp.full_like(control.status, int(Status.STOPPED)))
    return state._replace(
        inner=state.inner._replace(control=control), opens=jnp.zeros_like(state.opens)
    )


def result(problem: ConstrainedProblem, state: State) -> tuple[Result, Dual]:
    constraints, parts, dual = problem.constraints, state.inner.aux, state.subproblem.dual
    multipliers = constraints.updated(parts.c, dual)
    violation = jnp.max(constraints.violations(parts.c), initial=0)
    # A solve that was refused at the start has evaluated nothing.
    value, violation = (
        jnp.where(state.inner.control.nfev > 0, a, jnp.inf) for a in (parts.value, violation)
    )
    found = dataclasses.replace(
        loop.result(problem, state.inner),
        fun=value,
        jac=optax.tree.conj(parts.g),
        aux=parts.aux,
        multipliers=constraints.unpack(multipliers),
        violation=violation,
    )
    return found, dual._replace(multipliers=multipliers)


def _next_subproblem(problem: ConstrainedProblem, state: State) -> State:
    """Or the end of the solve."""
    inner, constraints, this = state.inner, problem.constraints, state.subproblem
    measured = scales.measure(constraints, problem.method.space, inner.x, inner.aux, this.scales)
    was_feasible = _violation(problem, this, state.safest.parts) == 0
    slope = _slope(problem, inner, measured)
    end = outer.End(inner.aux, measured, inner.control.status, slope, was_feasible)
    following, status, goes_back = outer.conclude(constraints, this, end)

    x, parts = select(goes_back, state.safest, Point(inner.x, inner.aux))
    value = parts.value.astype(slope.dtype) + constraints.penalty(parts.c, following.dual)
    control = inner.control._replace(status=status)
    begun = _begun(problem.method.policy, control, value, ~goes_back & (this.unit > 0))
    inner = inner._replace(x=x, aux=parts, control=select(control.running, begun, control))
    return State(inner, following, control.running, state.closes, state.safest)


def _begun(policy: Policy, old: Control, value: Array, keeps_metric: Array) -> Control:
    """The control for a new function, which has this value at the iterate."""
    fresh = decision.initial(policy, valid=True, entered=True)
    test = old.test._replace(decrement=0, fruitless=0, cause=int(Cause.UNKNOWN))
    new = fresh._replace(
        value=value,
        nit=old.nit,
        nfev=old.nfev,
        njev=old.njev,
        nhev=old.nhev,
        progress=fresh.progress._replace(start_value=value + old.descent),
        # The solver keeps its metric when it evaluates an iterate whose gradient is an estimate.
        estimate=fresh.estimate._replace(drift=keeps_metric),
        test=select(old.nit > 0, test, fresh.test),
    )
    return like(new, old)


def _opened(control: Control, this: Subproblem) -> Control:
    """After a subproblem's first pass. The metric does not yet know of the stiffer penalty."""
    step = control.search.step / jnp.where(control.is_in(Phase.SEARCH), this.stiffening, 1)
    estimate = control.estimate._replace(drift=jnp.zeros_like(step))
    return control._replace(search=control.search._replace(step=step), estimate=estimate)


def _with_own_history(inner: SolverState) -> SolverState:
    """With the objective's value in place of the Lagrangian's."""
    if inner.history is None:
        return inner
    values = inner.history.fun
    values = values.at[inner.control.nit].set(inner.aux.value.astype(values.dtype))
    return inner._replace(history=inner.history._replace(fun=values))


def _violation(problem: ConstrainedProblem, this: Subproblem, at: Parts) -> Array:
    """The largest that is not within its tolerance."""
    violations = problem.constraints.violations(at.c)
    return jnp.max(jnp.where(violations <= this.scales.tolerances, 0, violations), initial=0)


def _slope(problem: Problem, inner: SolverState, at: scales.Scales) -> Array:
    g = problem.method.space.gradient(inner.x, inner.g)
    return vectors.norm(scales.changes(inner.x, g, at.size), 2, at.size.dtype)
