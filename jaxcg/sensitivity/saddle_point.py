"""The KKT system `H v − Jᵀμ = b`, `−J v = e`. Without constraints it is `H v = b`.

`μ` comes from CG on `J H⁻¹ Jᵀ` (Nocedal and Wright, section 16.2). `H` includes the penalty's
`Jᵀ ρ J`, so that matrix is near `ρ⁻¹` and few steps are needed. Redundant constraints make it
singular, which CG does not mind while they agree.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged, call_compiled, stage
from jaxcg.linalg.cg import Progress, conjugate_gradients, normalised
from jaxcg.linalg.equilibration import reciprocal
from jaxcg.linalg.operators import Product
from jaxcg.sensitivity import linear_solve
from jaxcg.sensitivity.hessian import Hessian
from jaxcg.sensitivity.inverses import Inverse, inverse_of
from jaxcg.sensitivity.pushforward import wholly_linear

_ROUNDING = 8  # times ε: the least share of the residual that CG on the multipliers aims for
_MOST_STEPS = 1000

Pair = tuple[Tree, Array | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Of the active constraints."""

    pull: Staged  # μ -> Jᵀμ, as `jax.vjp` gives it
    push: Staged  # v -> J v
    penalties: Array  # zero for a constraint that is not active

    @classmethod
    def of(cls, pull: Callable[[Array], Tree], x: Tree, penalties: Array) -> "Jacobian":
        # Transposing `pull` also serves constraints that use custom_vjp.
        push = stage(lambda v: jax.vjp(pull, penalties)[1](v)[0], x)
        return cls(stage(pull, penalties), push, penalties)


def solve(
    hessian: Hessian, jacobian: Jacobian | None, rhs: Pair, trusted: Array, approximate: bool
) -> Pair:
    """NaN unless the point is `trusted` and the result accurate, or `approximate`."""
    # Inside shard_map, what the solves close over must vary as their vectors do.
    lenient = vary(jnp.asarray(approximate), varying_axes(hessian.x))
    fixed = lax.stop_gradient((hessian, jacobian))  # higher derivatives go through `times` alone

    def times(pair: Pair) -> Pair:
        """JAX transposes without conjugating, so only the conjugate of `H v` is symmetric to it."""
        v, mu = pair
        hv = optax.tree.conj(optax.tree.cast_like(hessian.times(v), v))
        if jacobian is None:
            return hv, None
        return optax.tree.sub(hv, jacobian.pull(mu)), -jacobian.push(v)

    def solve_with(function: Callable[..., Pair], _: Callable[[Pair], Pair], rhs: Pair) -> Pair:
        return call_compiled(function, *fixed, optax.tree.conj(rhs), trusted, lenient)

    return lax.custom_linear_solve(
        times,
        wholly_linear(optax.tree.conj(rhs)),
        functools.partial(solve_with, _solve_for_tangent),
        functools.partial(solve_with, _solve_for_cotangent),
        symmetric=True,
    )


def _solve_for_tangent(
    hessian: Hessian, jacobian: Jacobian | None, rhs: Pair, trusted: Array, lenient: Array
) -> Pair:
    """Users read this vector entry by entry, so an entry that is lost in rounding is NaN too.

    It is lost if its error is large beside both the largest entry and its own variable's share.
    """
    (v, mu), errors, accurate, units = _solve(hessian, jacobian, rhs, trusted, False)
    dtype = vectors.scalar_dtype(v)

    def scaled_size(v: Tree) -> Array:
        return vectors.norm(vectors.product(reciprocal(units), v), jnp.inf, dtype)

    largest, size = vectors.norm(v, jnp.inf, dtype), scaled_size(hessian.x)
    rate = scaled_size(v) / jnp.where(size > 0, size, jnp.inf)

    def entries(v: Array, error: Array, x: Array) -> Array:
        beside = jnp.maximum(largest.astype(jnp.abs(error).dtype), vectors.times(rate, jnp.abs(x)))
        is_lost = jnp.abs(error) > linear_solve.tolerance(hessian.eps) * beside
        return jnp.where(is_lost & ~lenient, jnp.nan, v)

    v = jax.tree.map(entries, v, errors, hessian.x)
    return _or_else(trusted & (accurate | lenient), (v, mu), jnp.nan, rhs)


def _solve_for_cotangent(
    hessian: Hessian, jacobian: Jacobian | None, rhs: Pair, trusted: Array, lenient: Array
) -> Pair:
    found, _, accurate, _ = _solve(hessian, jacobian, rhs, trusted, True)
    # A lane whose result goes unused must not spoil shared parameters.
    unused = vectors.sum_abs(rhs, vectors.scalar_dtype(rhs)) == 0
    good = trusted & (accurate | lenient) & ~unused
    return _or_else(good, found, jnp.where(unused, 0, jnp.nan), rhs)


def _or_else(good: Array, found: Pair, otherwise: Array | float, like: Pair) -> Pair:
    return jax.tree.map(lambda a, b: jnp.where(good, a, otherwise).astype(b.dtype), found, like)


def _solve(
    hessian: Hessian, jacobian: Jacobian | None, rhs: Pair, trusted: Array, is_reverse: bool
) -> tuple[Pair, Tree, Array, Tree]:
    """The solution, the errors of `v`, whether all is accurate, and the variables' units.

    Dependent constraints cannot be moved apart, which forward mode finds from its residual. Reverse
    mode does not know how they are moved, so it gives NaN to whatever moves them.
    """
    operator = hessian.operator()
    inverse = inverse_of(hessian, operator, is_reused=jacobian is not None)
    b, e = jax.tree.map(lambda leaf: jnp.where(trusted, vectors.widen(leaf), 0), rhs)
    b, mu, is_met = hessian.restrict(b), None, True
    if jacobian is not None:
        mu, is_met = _multipliers(hessian, jacobian, inverse, b, e)
        b = vectors.combine(1, b, 1, optax.tree.conj(jacobian.pull(mu)))
        if is_reverse:
            mu = jnp.where(_are_dependent(hessian, jacobian, inverse), jnp.nan, mu)
    v, errors, accurate = linear_solve.solve(hessian, lambda v: operator(v, None).value, inverse, b)
    return (v, mu), errors, accurate & is_met, inverse.units


def _are_dependent(hessian: Hessian, jacobian: Jacobian, inverse: Inverse) -> Array:
    """Those whose multipliers cannot be recovered from the force that they exert together."""
    roots = jnp.sqrt(jacobian.penalties)
    given = roots * vectors.scattered(roots, 4)
    force = jax.tree.map(vectors.widen, optax.tree.conj(jacobian.pull(-given)))
    found, _ = _multipliers(hessian, jacobian, inverse, force, jnp.zeros_like(roots))
    return ~(jnp.abs(found - given) <= linear_solve.tolerance(hessian.eps) * roots)


def _multipliers(
    hessian: Hessian, jacobian: Jacobian, inverse: Inverse, b: Tree, e: Array
) -> tuple[Array, Array]:
    """And whether they meet the constraints."""
    eps, roots = hessian.eps, jnp.sqrt(jacobian.penalties)
    solve = jax.jit(lambda b: inverse.apply(b, max(eps, linear_solve.FULL_REDUCTION)).x)

    def push(v: Tree) -> Array:
        return roots * jacobian.push(optax.tree.cast_like(v, hessian.x))

    def schur(p: Array, usage: None) -> Product:
        load = jax.tree.map(vectors.widen, optax.tree.conj(jacobian.pull(roots * p)))
        return Product(push(solve(load)), 0.0, usage)

    v, e = solve(b), jnp.where(roots > 0, roots * e, 0)
    gap, length = normalised(-e - push(v))
    # This is the length of `v` in the norm that `H` defines, with no square to go out of range.
    direction, size = normalised(b)
    size = jnp.sqrt(size) * jnp.sqrt(jnp.abs(vectors.dot(direction, v, e.dtype)))
    goal = max(linear_solve.FULL_REDUCTION, _ROUNDING * eps) * (size + normalised(e)[1])

    def goes_on(progress: Progress) -> Array:
        most = min(20 + 2 * len(e), _MOST_STEPS)
        return (progress.residual * length > goal) & (progress.steps < most)

    mu, _, end, _ = conjugate_gradients(schur, None, gap, goes_on, eps, None)
    return length * roots * mu, end.residual * length <= goal
