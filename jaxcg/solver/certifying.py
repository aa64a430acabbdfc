"""The step between descents: certify the iterate, and then end the solve or go on from it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import certify
from jaxcg._control import first, in_own_lanes, like, select
from jaxcg._xla.kernels import one_kernel
from jaxcg.certify.finding import Summary
from jaxcg.solver.method import Method, Policy
from jaxcg.solver.state import Control, SolverState
from jaxcg.solver.status import Status

Function = Callable[..., certify.Problem]


def certified(method: Method, function: Function, state: SolverState) -> SolverState:
    """`function` is `certify.Problem` with the objective's own fields filled in.

    Some lane of a batch must be waiting for this. The others stay as they are.
    """
    return in_own_lanes(state.control.is_waiting, lambda s: _certified(method, function, s), state)


def _certified(method: Method, function: Function, state: SolverState) -> SolverState:
    policy, control, metric = method.policy, state.control, method.directions.metric.at(state.x)
    knows_curvature = metric.is_quasi_newton or metric.users_preconditioner is not None
    problem = function(
        precision=policy.precision,
        space=method.space,
        preconditioner=functools.partial(metric.apply, state.direction.memory)
        if knows_curvature
        else None,
        max_step=policy.limits.max_step,
        seeks_lower=policy.termination.seeks_lower,
    )
    allowance = certify.Allowance(
        descent=control.descent,
        noise=policy.termination.known_noise(control.test),
        evaluations=jnp.where(control.is_waiting, policy.limits.evaluations_left(control), 0),
        products=jnp.where(control.is_waiting, policy.termination.products_allowed(control), 0),
    )
    summary, step, undetermined = certify.certify(
        problem, state.x, (control.value, state.g), allowance
    )
    after = _concluded(policy, control, summary)
    ended = ~after.running & ~summary.usage.is_spent
    return state._replace(
        control=after,
        direction=state.direction._replace(d=step),
        undetermined=jax.tree.map(lambda marks: marks & ended, undetermined),
    )


@one_kernel
def _concluded(policy: Policy, before: Control, summary: Summary) -> Control:
    evaluations, products, is_spent = summary.usage
    control = before._replace(
        nfev=before.nfev + evaluations,
        njev=before.njev + evaluations,
        nhev=before.nhev + products,
    )
    after = like(select(is_spent, control, policy.termination.conclude(control, summary)), control)
    status: Array = first(
        (is_spent, Status.MAX_EVALUATIONS),
        (after.running & (after.nit >= policy.limits.maxiter), Status.MAX_ITERATIONS),
        default=after.status,
    )
    return like(policy.limits.apply(after._replace(status=status)), control)
