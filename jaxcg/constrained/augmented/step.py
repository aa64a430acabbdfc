"""One loop for all subproblems, so that it is compiled once and no lane waits for another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import like, on_mesh_of, rarely, select, vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg.constrained import problem as problems
from jaxcg.constrained.augmented import outer
from jaxcg.constrained.augmented.outer import Subproblem
from jaxcg.constrained.augmented.scales import Scales, changes, measure
from jaxcg.constrained.lagrangian import Augmented, Dual, Parts
from jaxcg.constrained.problem import ConstrainedProblem, State
from jaxcg.solver import decision, loop
from jaxcg.solver.loop import Problem
from jaxcg.solver.method import Policy
from jaxcg.solver.state import Control, Phase, SolverState
from jaxcg.solver.status import Cause


class Point(NamedTuple):
    x: Tree
    parts: Parts


class Outer(NamedTuple):
    subproblem: Subproblem
    opens: Array  # whether the next pass, at the iterate itself, begins the subproblem
    closes: Array  # whether the certifier has ended it, which the next pass is to conclude
    safest: Point  # the iterate of least violation


def initial_state(problem: ConstrainedProblem, x0: Tree) -> State:
    inner, no = problems.at_start(problem, x0), jnp.asarray(False)
    nowhere = Point(inner.x, inner.aux._replace(c=inner.aux.c + jnp.nan))
    state = State(inner, Outer(outer.before_first(inner.aux.c), no, no, nowhere))
    return vary(on_mesh_of(x0, state), varying_axes(x0))


def one_pass(problem: ConstrainedProblem, old: State, until: Array) -> State:
    (this, opens, closes, safest), before = old.outer, old.inner.control
    constraints = problem.constraints
    objective = Augmented.of(problem.objective, problem.penalty, this.dual, opens | closes)
    descends = loop.is_descending(before, until)
    opening = opens & descends
    spared = opening.astype(jnp.int32)  # the pass counts an evaluation, even if it calls no `fun`
    inner = old.inner._replace(
        control=before._replace(nfev=before.nfev - spared, njev=before.njev - spared)
    )
    inner, _ = loop.one_pass(Problem(objective, problem.method), inner, descends, inner.x)
    control = select(opening, _opened(inner.control, this), inner.control)
    inner = _with_own_history(inner._replace(control=control))

    is_worse = _violation(problem, this, inner.aux) > _violation(problem, this, safest.parts)
    safest = select(is_worse, safest, Point(inner.x, inner.aux))
    is_due = (
        outer.is_solved_enough(constraints, this, inner.aux.c, _slope(problem, inner, this.scales))
        | outer.has_strayed(constraints, this, inner.aux)
        | ((this.unit == 0) & (vectors.sum_abs(inner.aux.g, this.unit.dtype) > 0))
    )
    over = ((control.nit > before.nit) & is_due) | ~control.running | (this.number == 0)
    state = State(inner, Outer(this, opens & ~descends, jnp.zeros_like(closes), safest))
    concludes = (descends & over) | closes
    return like(rarely(concludes, lambda state: _next_subproblem(problem, state), state), old)


def is_descending(state: State, until: Array) -> Array:
    return loop.is_descending(state.inner.control, until) | state.outer.closes


def certified(problem: ConstrainedProblem, old: State) -> State:
    this = old.outer
    objective = Augmented.of(problem.objective, problem.penalty, this.subproblem.dual, this.opens)
    inner = loop.certified(Problem(objective, problem.method), old.inner)
    ended = old.inner.control.is_waiting & ~inner.control.running
    return State(inner, this._replace(closes=this.closes | ended))


def dual(problem: ConstrainedProblem, state: State) -> Dual:
    old = state.outer.subproblem.dual
    return old._replace(multipliers=problem.constraints.updated(state.inner.aux.c, old))


def scales(state: State) -> Array:
    return state.outer.subproblem.scales.constraints


def limited(problem: ConstrainedProblem, control: Control) -> Control:
    return problem.method.policy.limits.apply(control)


def _next_subproblem(problem: ConstrainedProblem, state: State) -> State:
    """Or the end of the solve."""
    inner, constraints, (this, _, closes, safest) = state.inner, problem.constraints, state.outer
    measured = measure(problem, inner.x, inner.aux, this.scales)
    was_feasible = _violation(problem, this, safest.parts) == 0
    slope = _slope(problem, inner, measured)
    end = outer.End(inner.aux, measured, inner.control.status, slope, was_feasible)
    following, status, goes_back = outer.conclude(constraints, this, end)
    x, parts = select(goes_back, safest, Point(inner.x, inner.aux))
    value = parts.value.astype(slope.dtype) + constraints.penalty(parts.c, following.dual)
    control = inner.control._replace(status=status)
    begun = _begun(problem.method.policy, control, value, ~goes_back & (this.unit > 0))
    inner = inner._replace(x=x, aux=parts, control=select(control.running, begun, control))
    return State(inner, Outer(following, control.running, closes, safest))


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


def _slope(problem: Problem, inner: SolverState, at: Scales) -> Array:
    g = problem.method.space.gradient(inner.x, inner.g)
    return vectors.norm(changes(inner.x, g, at.size), 2, at.size.dtype)
