"""The linear system of a Newton step. A sparse or banded method would replace only this module.

(W + Σ + δ h) dx − Jᵀ dλ = a
            J dx + D dλ  = b
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import repeat
from jaxcg._xla.products import matmul
from jaxcg.linalg import dense

# Powers of ε:
_STIFF = -0.4  # the penalty that stands in for the constraints in the test of the inertia
_DEPENDENT = 0.75  # added to D, as the paper's δ_c is, for constraints that are not independent
# Section 3.1's δ_w⁰, κ_w⁻, κ_w⁺ and its first increase.
_FIRST_DELTA, _DECREASE, _INCREASE, _FIRST_INCREASE = 1e-4, 3, 8, 100


class System(NamedTuple):
    hessian: Array  # W
    jacobian: Array  # J
    barrier: Array  # Σ
    regulariser: Array  # h, a typical curvature for each variable
    softness: Array  # D, which is infinite for a constraint that has no limit
    is_free: Array  # the other variables get no step


class Solution(NamedTuple):
    dx: Array  # with a column for each right-hand side
    dlam: Array
    delta: Array
    slackness: Array  # the share of each row that is D's: near 1 if its constraint is inactive


def solve(
    system: System, a: Array, b: Array, least: Array, last: Array, longest: Array, eps: float
) -> Solution:
    """With the first δ from `least` on that makes the problem convex along the constraints.

    Its step along them, for the first column of `a`, must also move no variable by over `longest`.
    `last` is the δ of the iteration before.
    """
    is_limited = system.softness < jnp.inf
    free, softness = system.is_free, jnp.where(is_limited, system.softness, 0)
    hessian = jnp.where(free[:, None] & free[None], system.hessian, 0)
    jacobian = jnp.where(is_limited[:, None] & free[None], system.jacobian, 0)

    def equilibrated(delta: Array) -> tuple[Array, ...]:
        typical = jnp.abs(jnp.diag(hessian)) + jnp.maximum(delta, 1) * system.regulariser
        columns = jnp.where(free, lax.rsqrt(typical + system.barrier), 0)
        squares = jnp.sum(jnp.square(jacobian * columns[None]), axis=1) + softness
        rows = lax.rsqrt(jnp.where(squares > 0, squares, jnp.inf))
        added = (system.barrier + (delta + eps) * system.regulariser) * columns * columns
        top = columns[:, None] * hessian * columns[None] + jnp.diag(jnp.where(free, added, 1))
        dual_shift = jnp.where(squares > 0, softness * rows * rows + eps**_DEPENDENT, 1)
        return top, rows[:, None] * jacobian * columns[None], dual_shift, columns, rows

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        delta = state[0]
        top, side, dual_shift, columns, _ = equilibrated(delta)
        weighted = side / (dual_shift + eps**-_STIFF)[:, None]
        condensed = top + matmul(side.T, weighted)
        step = columns * dense.solve_definite(condensed, columns[:, None] * a[:, :1])[:, 0]
        will_do = jnp.all(jnp.abs(step) <= longest) | ~(delta < eps**-2)
        factor = jnp.where(last > 0, _INCREASE, _FIRST_INCREASE).astype(a.dtype)
        larger = jnp.maximum(factor * delta, jnp.maximum(last / _DECREASE, eps))
        larger = jnp.where((delta == 0) & (last == 0), _FIRST_DELTA, larger)
        return jnp.where(will_do, delta, larger), ~will_do

    delta, _ = repeat(lambda state: state[1], attempt, (least, jnp.asarray(True)), a)
    top, side, dual_shift, columns, rows = equilibrated(delta)
    matrix = jnp.block([[top, side.T], [side, -jnp.diag(dual_shift)]])
    rhs = jnp.concatenate(
        [columns[:, None] * a, jnp.where(rows[:, None] > 0, rows[:, None] * b, 0)]
    )
    dx, dlam = jnp.split(dense.solve(matrix, rhs), [len(a)])
    return Solution(columns[:, None] * dx, -rows[:, None] * dlam, delta, dual_shift)


def penalties(system: System, eps: float) -> Array:
    """With which `W + Jᵀ ρ J` is definite if any are; infinite for a constraint with no gradient.

    Stiff ones cost derivatives of the solution their accuracy, so moderate ones are tried first.
    """
    typical = jnp.abs(jnp.diag(system.hessian)) + system.regulariser
    units = 1 / jnp.sum(jnp.square(system.jacobian * lax.rsqrt(typical)[None]), axis=1)
    moderate = eps ** (_STIFF / 2)
    tried = jnp.where((system.softness == 0) & (units < jnp.inf), moderate / 2 * units, 0)
    matrix = _condensed(system.hessian, system.jacobian, tried, system.is_free)
    will_do = jnp.isfinite(dense.solve_definite(matrix, matrix[:, :1])).all()
    return jnp.where(will_do, moderate, eps**_STIFF).astype(units.dtype) * units


def inverse(hessian: Array, jacobian: Array, penalties: Array, is_free: Array) -> Array:
    """Of `W + Jᵀ ρ J` over the free variables. It is the identity unless that is definite."""
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    found = dense.solve_definite(_condensed(hessian, jacobian, penalties, is_free), identity)
    return jnp.where(jnp.isfinite(found).all(), found, identity)


def _condensed(hessian: Array, jacobian: Array, penalties: Array, is_free: Array) -> Array:
    whole = hessian + matmul(jacobian.T * penalties[None], jacobian)
    return jnp.where(
        is_free[:, None] & is_free[None], whole, jnp.eye(len(whole), dtype=whole.dtype)
    )
