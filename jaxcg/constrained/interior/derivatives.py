"""The constraints' Jacobian and the Lagrangian's Hessian as matrices, and their units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg._xla.products import matvec, vecmat
from jaxcg._xla.staging import Staged, stage
from jaxcg.constrained.interior.state import Secant
from jaxcg.objective.autodiff import columns_at_once, has_forward_mode

_SWEEPS = 8  # each halves the decades by which a length is off
_DAMPING = 0.2  # Powell's (Nocedal and Wright, procedure 18.2)


def staged(product: Staged, constraints: Staged, x: Tree) -> Staged:
    """`x, σ, λ -> J, ∇²(σ f − λ·c)`, where `product` multiplies by the Hessian of `f`."""
    c = constraints.output
    n, dtype = vectors.size(x), c.dtype
    at_once = columns_at_once(n, product, constraints)

    def derivatives(product: Staged, fun: Staged, x: Tree, weight: Array, lam: Array) -> Tree:
        def pulled(x: Tree) -> tuple[Tree, Array]:
            c, pull = jax.vjp(fun, x)
            return pull(lam)[0], c

        def column(axis: Array) -> tuple[Array, Array | None]:
            v = vectors.from_real_vector(axis, x)
            # Reverse mode would spread one constraint's NaN over the rows of all.
            if has_forward_mode(constraints):
                curving, slopes = jax.jvp(pulled, (x,), (v,))[1]
            else:
                curving, slopes = jax.vjp(lambda x: pulled(x)[0], x)[1](v)[0], None
            own, curving = (
                finite(vectors.to_real_vector(a, dtype)) for a in (product(x, v), curving)
            )
            return weight * own - curving, slopes

        axes = vary(jnp.eye(n, dtype=dtype), varying_axes(x))
        hessian, slopes = lax.map(column, axes, batch_size=at_once)
        if slopes is None:
            flat = vectors.to_real_vector(x, dtype)
            return jax.jacrev(lambda x: fun(vectors.from_real_vector(x, like)))(flat), hessian
        return slopes.T, hessian

    like, weight = jax.eval_shape(lambda: (x, vary(jnp.ones((), dtype), varying_axes(x))))
    return stage(derivatives, x, weight, c, bound=(product, constraints)).detachable()


def finite(array: Array) -> Array:
    """A derivative that does not exist, such as a norm's at zero, is left out of the model."""
    return jnp.where(jnp.isfinite(array), array, 0)


class Units(NamedTuple):
    variables: Array  # lengths, over which each variable matters to some function
    constraints: Array  # how much each changes over them, or how far it is from a limit
    objective: Array

    @classmethod
    def of(
        cls, hessian: Array, jacobian: Array, g: Array, r: Array, x: Array, widths: Array
    ) -> "Units":
        """By Ruiz's equilibration, from the variables' sizes. No length exceeds its box's width."""
        hessian, jacobian, g, r = map(jnp.abs, (hessian, jacobian, g, r))

        def largest(matrix: Array, weights: Array) -> Array:
            return jnp.max(matrix * weights[None], axis=1, initial=0)

        def with_lengths(lengths: Array) -> tuple["Units", Array]:
            slopes, bends = g * lengths, largest(hessian, lengths) * lengths
            objective = jnp.where(jnp.max(slopes) > 0, jnp.max(slopes), _or_one(jnp.max(bends)))
            constraints = _or_one(jnp.maximum(largest(jacobian, lengths), r))
            shares = largest(jacobian.T, 1 / constraints) * lengths
            shares = jnp.maximum(jnp.maximum(slopes, bends) / objective, shares)
            return cls(lengths, constraints, objective), shares

        def sweep(_: Array, lengths: Array) -> Array:
            return jnp.minimum(lengths * lax.rsqrt(_or_one(with_lengths(lengths)[1])), widths)

        sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1), widths)
        return with_lengths(lax.fori_loop(0, _SWEEPS, sweep, sizes))[0]


def _or_one(scales: Array) -> Array:
    return jnp.where(scales > 0, scales, 1)


def updated(old: Secant, x: Array, g: Array, jacobian: Array, multipliers: Array) -> Secant:
    """By damped BFGS."""
    s, y = x - old.x, g - old.g - vecmat(multipliers, jacobian - old.jacobian)
    bs = matvec(old.hessian, s)
    sy, sbs = jnp.sum(s * y), jnp.sum(s * bs)
    share = jnp.where(sy >= _DAMPING * sbs, 1, (1 - _DAMPING) * sbs / (sbs - sy))
    y = share * y + (1 - share) * bs
    new = old.hessian + jnp.outer(y, y / jnp.sum(s * y)) - jnp.outer(bs, bs / sbs)
    return Secant(jnp.where(jnp.isfinite(new).all(), new, old.hessian), x, g, jacobian)
