"""Choosing the method for a problem's constraints."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import is_split, like
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged, stage
from jaxcg.constrained.interior import derivatives
from jaxcg.constrained.lagrangian import Constraints, Penalty
from jaxcg.constrained.problem import ConstrainedProblem
from jaxcg.objective.staged import Objective
from jaxcg.solver.interpolation import Interpolation
from jaxcg.solver.loop import Problem
from jaxcg.spaces import Box, Flat

# Variables and constraints together. A few such matrices take 400 MB, and a second to factorise.
MOST_ROWS = 3000


def posed(
    problem: Problem, constraints: Constraints, x: Tree, wants_descent: bool, keeps_feasible: bool
) -> ConstrainedProblem:
    """For the interior-point method wherever that can go, unless the user `wants_descent`."""
    objective, penalty = problem.objective, Penalty.of(constraints, x)
    if keeps_feasible:
        objective = Objective(_within(constraints, objective.full, x), None, None, False, False)
    # An outer iteration ends by the constraints' values at an iterate, so each is evaluated.
    policy = dataclasses.replace(problem.method.policy, interpolation=Interpolation())
    method = dataclasses.replace(problem.method, policy=policy)

    rows = vectors.size(x) + constraints.lower.size
    is_plain = all(a.dtype in (jnp.float32, jnp.float64) and not is_split(a) for a in x)
    fits = isinstance(rows, int) and rows <= MOST_ROWS and constraints.lower.size > 0
    if fits and is_plain and type(method.space) in (Flat, Box) and not wants_descent:
        objective = objective.with_curvature()
        product = objective.curvature and objective.curvature.product
        if product and penalty.curvature.product:
            matrices = derivatives.staged(product, constraints.fun, x)
            return ConstrainedProblem(objective, method, constraints, penalty, matrices)
    if keeps_feasible:
        raise ValueError(
            "keep_feasible=True needs the interior-point method: second derivatives, at most "
            f"{MOST_ROWS:,} real variables and constraints, and no manifold, l1 or option of the "
            "descent such as beta or memory. Otherwise only bounds hold at every point."
        )
    return ConstrainedProblem(objective, method, constraints, penalty, None)


def _within(constraints: Constraints, full: Staged, x: Tree) -> Staged:
    """`full`, which gives NaN without being called where a kept constraint is broken."""

    def guarded(constraints: Constraints, full: Staged, x: Tree) -> Tree:
        is_broken = constraints.is_kept & ~(constraints.violations(constraints.fun(x)) <= 0)
        value, g, aux = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), full.output)
        outside: tuple[Array, Tree, Tree] = value + jnp.nan, g, aux
        return lax.cond(jnp.any(is_broken), lambda: outside, lambda: like(full(x), outside))

    return stage(guarded, x, bound=(constraints, full)).detachable()
