"""`hess_inv=True`: the inverse of the true Hessian at the solution, and standard errors from it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import is_split
from jaxcg._matmul import full_precision_by_default
from jaxcg._xla.staging import call_compiled
from jaxcg.constrained.lagrangian import Dual
from jaxcg.frontends.inputs.variables import Variables
from jaxcg.sensitivity import kkt
from jaxcg.sensitivity.covariance import along_constraints, covariance
from jaxcg.solver.loop import Problem
from jaxcg.solver.parameters import root
from jaxcg.solver.result import Result
from jaxcg.solver.status import is_solved

MOST_VARIABLES = 5000  # a few matrices of this size take a gigabyte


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
def exact(problem: Problem, result: Result, dual: Dual | None, approximate: bool) -> Array:
    """For the solver's arrays, end to end."""
    hessian, jacobian = kkt.matrices(problem, result, dual)
    inverse = covariance(hessian, is_solved(result.status) | approximate)
    return inverse if jacobian is None else along_constraints(inverse, jacobian, result.x)


def attach(variables: Variables, result: Result, inverse: Array, variance: Array | None) -> Result:
    """`result`, whose vectors are the solver's arrays, with `hess_inv`, `cov` and `stderr`."""
    order = _ravel_order(variables)
    inverse, cov, stderr = call_compiled(_presented, inverse, variance, result.x, order)
    stderr = variables.unpack(stderr, with_fixed=False)
    return dataclasses.replace(result, hess_inv=inverse, cov=cov, stderr=stderr)


def _presented(
    inverse: Array, variance: Array | None, x: list[Array], order: Array
) -> tuple[Array, Array, list[Array]]:
    cov = inverse
    if variance is not None:  # zeros and infinities hold whatever the residuals are
        is_scaled = jnp.isfinite(inverse) & (inverse != 0)
        cov = jnp.where(is_scaled, variance.astype(cov.dtype) * jnp.where(is_scaled, cov, 1), cov)
    stderr = vectors.from_real_vector(root(jnp.diagonal(cov)), x)
    return inverse[order][:, order], cov[order][:, order], stderr


def _ravel_order(variables: Variables) -> np.ndarray:
    """Where the solver's arrays, end to end, hold each entry of `ravel_pytree(x0)`."""
    slots = [slot for group in variables.groups for slot in group]
    sizes = [int(np.prod(slot.shape)) for slot in slots]
    return np.argsort(np.repeat([slot.position for slot in slots], sizes), kind="stable")
