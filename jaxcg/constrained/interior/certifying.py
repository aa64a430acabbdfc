"""The certifier's verdict on where the method has landed.

It judges the augmented Lagrangian, whose minimum that is if it solves the problem. After the
restoration phase it judges the squared violation, and a minimum of that is `INFEASIBLE`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg import certify
from jaxcg._control import first, in_own_lanes, like, select
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.products import matvec
from jaxcg.certify import Verdict
from jaxcg.constrained.interior import kkt, stages
from jaxcg.constrained.interior.derivatives import finite
from jaxcg.constrained.interior.state import Stage
from jaxcg.constrained.interior.step import limited
from jaxcg.constrained.lagrangian import Augmented, Dual
from jaxcg.constrained.problem import ConstrainedProblem, State
from jaxcg.solver.status import Cause, Status
from jaxcg.solver.step import gradient_norm
from jaxcg.solver.termination import GradientTest

_MOST_RESTARTS = 6  # as many as the descent gets from the certifier
_RESOLVED = 100  # times the noise, for a decrement to be clearly more


def certified(problem: ConstrainedProblem, state: State) -> State:
    return in_own_lanes(state.inner.control.is_waiting, lambda s: _certified(problem, s), state)


def _certified(problem: ConstrainedProblem, state: State) -> State:
    (inner, this), method, constraints = state, problem.method, problem.constraints
    control, parts, policy, x = inner.control, inner.aux, method.policy, inner.x
    dual = Dual(jnp.where(this.restores, 0, this.iterate.multipliers), this.penalties)
    function = Augmented.of(problem.objective, problem.penalty, dual, this.restores, ~this.restores)
    value, g = function.with_penalty(x, parts.value, parts.g)
    whole = function.for_certifier()(
        precision=constraints.precision,
        space=method.space,
        preconditioner=_preconditioner(problem, state, dual, g),
        max_step=policy.limits.max_step,
    )
    is_inactive = (dual.multipliers == 0) & (constraints.lower < constraints.upper) & ~this.restores

    def probed(x: Tree) -> Array:
        """An inactive constraint's penalty would pass for the edge of a plateau."""
        is_outside = is_inactive & (constraints.violations(constraints.fun(x)) > this.tolerances)
        return jnp.where(is_outside.any(), jnp.nan, function.value_and_grad(x)[0])

    saturates = problem.objective.curvature is None or problem.objective.curvature.saturates
    whole = dataclasses.replace(whole, value=probed, saturates=saturates)
    allowance = certify.Allowance(
        descent=jnp.where(this.restores, 0, this.records.spread),
        noise=jnp.where(this.restores, 0, policy.termination.known_noise(control.test)),
        evaluations=jnp.where(control.is_waiting, policy.limits.evaluations_left(control), 0),
        products=jnp.where(control.is_waiting, max(2 * vectors.size(x), 100), 0),
    )
    summary, step, undetermined = certify.certify(whole, x, (value, g), allowance)

    def found(verdict: Verdict) -> Array:
        return summary.verdict == int(verdict)

    is_final = found(Verdict.MINIMUM) | found(Verdict.PLATEAU)
    escapes = summary.runs_off & (summary.decrement > _RESOLVED * summary.noise.level)
    is_stationary = ~found(Verdict.LOWER) & (summary.decrement <= _RESOLVED * summary.noise.level)
    cases = [(this.restores & (is_final | is_stationary), Status.INFEASIBLE)]
    if isinstance(test := policy.termination, GradientTest):
        is_met = ~this.restores & (gradient_norm(method, x, g) <= test.gtol)
        cases += [(is_met, Status.CONVERGED), (found(Verdict.MINIMUM), Status.WORKING_PRECISION)]
    status = first(
        (summary.usage.is_spent, Status.MAX_EVALUATIONS),
        *cases,
        (found(Verdict.MINIMUM) & escapes, Status.UNBOUNDED),
        (found(Verdict.MINIMUM), Status.CONVERGED),
        (is_final | (control.test.fruitless >= _MOST_RESTARTS), Status.LINE_SEARCH_FAILED),
        default=control.status,
    )
    cause = jnp.where(
        found(Verdict.PLATEAU) & ~this.restores, int(Cause.PLATEAU), control.test.cause
    )
    control = control._replace(
        nfev=control.nfev + summary.usage.evaluations,
        njev=control.njev + summary.usage.evaluations,
        nhev=control.nhev + summary.usage.products,
        status=status,
        # The message takes the predicted decrease from here.
        search=control.search._replace(
            step=1, origin=control.search.origin._replace(slope=-2 * summary.decrement)
        ),
        progress=control.progress._replace(noise=summary.noise.level),
        test=control.test._replace(fruitless=control.test.fruitless + 1, cause=cause),
    )
    control = like(control, inner.control)
    onward = limited(problem, control.asking_for(0))
    control = like(select(control.running, onward, control), inner.control)

    # The solve starts again at the end of the certifier's step.
    dz = jnp.pad(finite(vectors.to_real_vector(step, method.dtype)), (0, len(parts.c)))
    again = stages.staying(this, Stage.PUSH)._replace(restores=jnp.asarray(False))
    search = this.search._replace(step=this.search.step._replace(z=dz), length=jnp.ones_like(dz[0]))
    this = select(status == int(Status.RUNNING), again._replace(search=search), this)
    ended = ~control.running & ~summary.usage.is_spent & ~state.outer.restores
    undetermined = jax.tree.map(lambda marks: marks & ended, undetermined)
    return State(inner._replace(g=g, control=control, undetermined=undetermined), this)


def _preconditioner(
    problem: ConstrainedProblem, state: State, dual: Dual, g: Tree
) -> Operator | None:
    """The penalties are stiff, so CG needs the matrix that the method has worked with."""
    (inner, this), dtype, x = state, problem.method.dtype, state.inner.x
    if vectors.size(x) <= certify.MOST_FACTORISED or problem.derivatives is None:
        return None
    multipliers = problem.constraints.updated(inner.aux.c, dual)
    jacobian, hessian = problem.derivatives(x, (~this.restores).astype(dtype), multipliers)
    is_active = (multipliers != 0) | (problem.constraints.lower == problem.constraints.upper)
    free = problem.method.space.project(x, g, optax.tree.ones_like(x))
    matrix = kkt.inverse(
        this.secant.hessian if hessian is None else hessian,
        finite(jacobian),
        jnp.where(is_active, dual.penalties, 0),
        vectors.to_real_vector(free, dtype) != 0,
    )
    return lambda v: vectors.from_real_vector(matvec(matrix, vectors.to_real_vector(v, dtype)), v)
