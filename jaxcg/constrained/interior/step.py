"""The pass: evaluate one point, take it or not, and name the next."""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import first, like, on_mesh_of, select, vary, varying_axes, when
from jaxcg._vectors import Tree
from jaxcg._xla.products import vecmat
from jaxcg.constrained import problem as problems
from jaxcg.constrained.interior import filter, stages
from jaxcg.constrained.interior.stages import Here
from jaxcg.constrained.interior.state import Interior, Iterate, Limits, Stage, initial
from jaxcg.constrained.lagrangian import Dual, Parts
from jaxcg.constrained.problem import ConstrainedProblem, State
from jaxcg.solver import history, loop
from jaxcg.solver.state import Control, Phase, SolverState
from jaxcg.solver.status import Status
from jaxcg.solver.step import gradient_norm

_CENTRAL = 1e10  # how far a bound's multiplier may stray from μ over its gap: the paper's κ_Σ
_RESOLVED = 1e3  # roundings of a variable, from which on its gap is taken from it
_PATIENCE, _MOST_RESTORATIONS = 100, 30  # several times what any solved test problem needs


def initial_state(problem: ConstrainedProblem, x0: Tree) -> State:
    has_hessian = cast(Any, problem.derivatives).output[1] is not None
    state = State(problems.at_start(problem, x0), initial(problem, x0, has_hessian))
    return vary(on_mesh_of(x0, state), varying_axes(x0))


def is_descending(state: State, until: Array | int = loop.NEVER) -> Array:
    return loop.is_descending(state.inner.control, until)


def dual(_problem: ConstrainedProblem, state: State) -> Dual:
    return Dual(state.outer.iterate.multipliers, state.outer.penalties)


def scales(state: State) -> Array:
    return state.outer.records.scales


def one_pass(problem: ConstrainedProblem, old: State, until: Array | int = loop.NEVER) -> State:
    (inner, this), limits = old, Limits.of(problem, old.inner.x)
    control, n = inner.control, vectors.size(inner.x)
    trial = _trial(this, limits)
    x = vectors.from_real_vector(trial.z[:n], inner.x)
    is_new = vectors.sum_abs(vectors.difference(x, inner.x), this.mu.dtype) != 0
    evaluates = is_new | (control.nfev == 0)
    parts = lax.cond(
        evaluates, lambda: like(problems.evaluate(problem, x), inner.aux), lambda: inner.aux
    )
    here = Here(problem, limits, parts, is_warm=control.test.fruitless > 0)

    taken, moved = _judged(here, inner.aux, this, trial, control)
    moved_on = taken & is_new & (control.nfev > 0)
    value = parts.value.astype(this.mu.dtype)
    start = control.progress.start_value
    start = jnp.where((control.nfev == 0) | ~jnp.isfinite(start), value, start)
    control = control._replace(
        value=jnp.where(taken, value, control.value),
        nit=control.nit + jnp.int32(moved_on),
        nfev=control.nfev + jnp.int32(evaluates),
        njev=control.njev + jnp.int32(evaluates),
        progress=control.progress._replace(start_value=start),
    )
    spread = jnp.fmax(this.records.spread, jnp.where(jnp.isfinite(value), abs(value - start), 0))
    moved = moved._replace(records=moved.records._replace(spread=spread))
    inner = select(taken, inner._replace(x=x, aux=parts), inner)._replace(control=control)
    shorter = this._replace(search=this.search._replace(length=this.search.length / 2))
    state = State(inner, select(taken, moved, shorter))

    lands, goes_on = this.is_at(Stage.LAND), is_descending(old, until)
    state = when(taken & ~lands & goes_on, lambda state: _linearised(here, state), state)
    state = _directed(here._replace(parts=state.inner.aux), state, lands)
    state = state._replace(inner=_recorded(problem, state.inner, this.search.length, taken))
    return select(goes_on, like(state, old), old)


def _trial(this: Interior, limits: Limits) -> Iterate:
    trial, (lower, upper) = filter.trial(this, limits), this.active & this.is_at(Stage.LAND)
    return trial._replace(
        z=first((lower, limits.sides[0]), (upper, limits.sides[1]), default=trial.z)
    )


def _is_finite(parts: Parts) -> Array:
    return jnp.isfinite(parts.value) & jnp.isfinite(vectors.sum_abs(parts.g, parts.c.dtype))


def _judged(
    here: Here, before: Parts, this: Interior, trial: Iterate, control: Control
) -> tuple[Array, Interior]:
    """Whether the trial becomes the iterate, and the state if so."""
    limits, after, n = here.limits, here.parts, len(trial.z) - len(before.c)
    is_searching = control.is_in(Phase.SEARCH)
    trial = select(is_searching, filter.with_slacks_reset(this, limits, trial, after.c), trial)
    values = before.value.astype(trial.z.dtype), after.value.astype(trial.z.dtype)
    residuals = before.c - this.iterate.z[n:], after.c - trial.z[n:]
    passes, augmented = filter.judge(this, values, residuals, trial.gaps)

    # The restoration phase may begin outside the objective's domain, but no step leaves that.
    is_defined = jnp.isfinite(after.c).all() & (_is_finite(after) | ~_is_finite(before))
    # The crossover closes gaps and meets constraints, which is worth this much to the objective.
    allowed = this.search.noise + _RESOLVED * this.records.decrement
    lands = this.restores | (stages.is_feasible(here, this) & (values[1] <= values[0] + allowed))
    taken = first(
        (is_searching, passes & is_defined),
        (this.is_at(Stage.LAND), lands & is_defined),
        (this.is_at(Stage.PUSH), is_defined | (control.nfev == 0)),
        default=jnp.asarray(True),
    )

    gaps = limits.gaps(trial.z)
    gaps = jnp.where(gaps > _RESOLVED * here.eps * jnp.abs(trial.z)[None], gaps, trial.gaps)
    central = jnp.where(limits.has_barrier, this.mu / gaps, 0)
    multipliers = jnp.clip(trial.bound_multipliers, central / _CENTRAL, central * _CENTRAL)
    trial = select(is_searching, trial._replace(gaps=gaps, bound_multipliers=multipliers), trial)
    return taken, this._replace(iterate=trial, filter=select(is_searching, augmented, this.filter))


def _linearised(here: Here, state: State) -> State:
    inner, this = state
    is_undefined = ~_is_finite(here.parts) & this.is_at(Stage.OPEN)
    this, model = stages.at_iterate(here, inner.x, this)
    this = select(is_undefined, stages.restoring(this), this)
    g = model.g - vecmat(this.iterate.multipliers, model.jacobian)
    products = len(g) if this.secant is None else 0
    control = inner.control._replace(nhev=inner.control.nhev + products)
    return State(inner._replace(g=vectors.from_real_vector(g, inner.g), control=control), this)


def _directed(here: Here, state: State, has_landed: Array) -> State:
    """With the phase and the status that follow."""
    (inner, this), eps = state, here.eps
    control, records = inner.control, this.records
    searches = this.is_at(Stage.NEWTON) & (this.search.length != 0)
    is_stuck, feasible = searches & filter.is_too_short(this, eps), stages.is_feasible(here, this)
    otherwise = select(
        feasible == this.restores,
        stages.restoring(this)._replace(restores=~this.restores),
        stages.staying(this, Stage.CROSSOVER),
    )
    this = select(is_stuck, otherwise, this)

    has_run_off = vectors.norm(inner.x, jnp.inf, this.mu.dtype) * eps**2 > records.size
    has_run_off &= control.value < control.progress.start_value
    gives_up = (records.idle > _PATIENCE) | (records.restorations > _MOST_RESTORATIONS)
    is_defined = _is_finite(here.parts) | (this.restores & ~has_landed)
    is_defined = (is_defined & jnp.isfinite(here.parts.c).all()) | this.is_at(Stage.OPEN)
    status = first(
        (~control.running, control.status),
        (~is_defined & ~(has_landed & this.restores), Status.NOT_FINITE),
        (has_run_off & feasible, Status.UNBOUNDED),
        (has_run_off | gives_up, Status.LINE_SEARCH_FAILED),
        default=control.status,
    )
    phase = first(
        (has_landed, Phase.CERTIFY), (searches & ~is_stuck, Phase.SEARCH), default=int(Phase.ADOPT)
    )
    control = limited(here.problem, like(control._replace(status=status, phase=phase), control))
    return State(inner._replace(control=control), this)


def limited(problem: ConstrainedProblem, control: Control) -> Control:
    limits = problem.method.policy.limits
    status = first(
        (~control.running, control.status),
        (~control.is_waiting & (control.nit >= limits.maxiter), Status.MAX_ITERATIONS),
        (~limits.has_evaluations(control, 1), Status.MAX_EVALUATIONS),
        default=control.status,
    )
    return control._replace(status=status)


def _recorded(
    problem: ConstrainedProblem, inner: SolverState, length: Array, taken: Array
) -> SolverState:
    if inner.history is None:
        return inner
    control, norm = inner.control, gradient_norm(problem.method, inner.x, inner.g)
    entry = history.History(control.value, norm, length, jnp.zeros_like(norm), jnp.asarray(False))
    return inner._replace(history=history.record(inner.history, control.nit, entry, taken))
