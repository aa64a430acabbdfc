"""`hess_inv=True`: the inverse of the true Hessian at the solution, and standard errors from it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import is_split
from jaxcg._vectors import FULL_PRECISION
from jaxcg._xla.staging import call_compiled
from jaxcg.drivers.derivatives import scaling
from jaxcg.drivers.derivatives.hessian import Hessian
from jaxcg.drivers.derivatives.transposing import is_forward_only
from jaxcg.drivers.inputs.matmul import full_precision_by_default
from jaxcg.drivers.inputs.variables import Variables
from jaxcg.solver.loop import Problem
from jaxcg.solver.result import Result

MOST_VARIABLES = 5000  # a few matrices of this size take a gigabyte
_SINGULAR = 0.02  # ε times the trace of the scaled inverse, which is about its relative error


def check_variables(x: list[Array]) -> None:
    if vectors.size(x) > MOST_VARIABLES:
        raise ValueError(
            f"hess_inv=True forms an n × n matrix, for at most {MOST_VARIABLES:,} variables; x0 "
            f"has {vectors.size(x):,}. For a few columns, differentiate the solution of "
            "fun(x) − t·x with respect to t."
        )
    if any(map(jnp.iscomplexobj, x)):
        raise TypeError(
            "hess_inv=True needs real variables. Split x0 into real and imaginary parts."
        )
    if any(map(is_split, x)):
        raise ValueError("hess_inv=True needs all of x0 on each device. Pass it unsharded.")


@full_precision_by_default()
def attach(problem: Problem, variables: Variables, result: Result) -> Result:
    """`result`, whose vectors are the solver's arrays, with `hess_inv` and `stderr` for users."""
    x, dtype = result.x, problem.method.dtype
    if not vectors.size(x):
        stderr = variables.unpack(x, with_fixed=False)
        return dataclasses.replace(result, hess_inv=jnp.zeros((0, 0), dtype), stderr=stderr)
    forward_only = is_forward_only(lambda x: problem.objective.full(x)[1], x)
    try:
        hessian = Hessian.at(problem, x, result.jac, forward_only)
    except (ValueError, NotImplementedError) as error:
        raise ValueError(
            "hess_inv=True differentiates the gradient, and JAX cannot differentiate this one."
        ) from error
    inverse, stderr = call_compiled(_invert, hessian, _ravel_order(variables))
    stderr = variables.unpack(stderr, with_fixed=False)
    return dataclasses.replace(result, hess_inv=inverse, stderr=stderr)


def _ravel_order(variables: Variables) -> np.ndarray:
    """Where the solver's arrays, end to end, hold each entry of `ravel_pytree(x0)`."""
    slots = [slot for group in variables.groups for slot in group]
    sizes = [int(np.prod(slot.shape)) for slot in slots]
    return np.argsort(np.repeat([slot.position for slot in slots], sizes), kind="stable")


def _invert(hessian: Hessian, order: Array) -> tuple[Array, list[Array]]:
    x = hessian.x
    matrix = scaling.as_matrix(hessian.times, x)
    free = vectors.to_real_vector(hessian.restrict(optax.tree.ones_like(x)), matrix.dtype) != 0
    both, identity = free[:, None] & free[None, :], jnp.eye(len(free), dtype=matrix.dtype)
    # With a unit diagonal, accuracy does not depend on the variables' units.
    units = lax.rsqrt(jnp.where(free, jnp.diagonal(matrix), 1))
    scaled = jnp.where(both, units[:, None] * matrix * units[None, :], identity)
    root = lax.linalg.triangular_solve(lax.linalg.cholesky(scaled), identity, lower=True)
    inverse = jnp.matmul(root.T, root, precision=FULL_PRECISION)
    definite = vectors.epsilon(x) * jnp.trace(jnp.where(both, inverse, 0)) < _SINGULAR
    inverse = jnp.where(definite, inverse, jnp.nan)
    stderr = jnp.where(free, units * jnp.sqrt(jnp.diagonal(inverse)), 0)
    inverse = jnp.where(both, units[:, None] * inverse * units[None, :], 0)
    return inverse[order][:, order], vectors.from_real_vector(stderr, x)
