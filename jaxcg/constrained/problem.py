"""What the two methods for constraints share: the problem, the state and the result."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._vectors import Tree
from jaxcg._xla.column_major import in_own_order
from jaxcg.constrained.lagrangian import Constraints, Dual, Parts, Penalty
from jaxcg.solver import loop
from jaxcg.solver.result import Result
from jaxcg.solver.state import SolverState
from jaxcg.solver.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedProblem(loop.Problem):
    constraints: Constraints
    penalty: Penalty
    # For the interior-point method: x, σ, λ -> the Jacobian, and any Hessian of σ f − λ·c.
    derivatives: Callable[[Tree, Array, Array], tuple[Array, Array | None]] | None


class State(NamedTuple):
    inner: SolverState  # its aux is `Parts`, and its gradient that of the Lagrangian
    outer: Any  # the method's own


def at_start(problem: ConstrainedProblem, x0: Tree) -> SolverState:
    inner, constraints = loop.initial_state(problem, x0), problem.constraints
    types = problem.objective.full.output[0], constraints.fun.output
    value, c = (jnp.zeros(t.shape, t.dtype) for t in types)
    status = jnp.where(constraints.is_valid(), inner.control.status, int(Status.INVALID_BOUNDS))
    control = inner.control._replace(status=status)
    return inner._replace(aux=Parts(value, inner.g, inner.aux, c), control=control)


def evaluate(problem: ConstrainedProblem, x: Tree) -> Parts:
    value, g, aux = in_own_order(problem.objective.full, x)
    return Parts(value, g, aux, in_own_order(problem.constraints.fun, x))


def result(problem: ConstrainedProblem, inner: SolverState, dual: Dual) -> tuple[Result, Dual]:
    constraints, parts = problem.constraints, inner.aux
    violation = jnp.max(constraints.violations(parts.c), initial=0)
    # A solve that was refused at the start has evaluated nothing.
    value, violation = (
        jnp.where(inner.control.nfev > 0, a, jnp.inf) for a in (parts.value, violation)
    )
    found = dataclasses.replace(
        loop.result(problem, inner),
        fun=value,
        jac=optax.tree.conj(parts.g),
        aux=parts.aux,
        multipliers=constraints.unpack(dual.multipliers),
        violation=violation,
    )
    return found, dual
