"""The Hessian as an operator: autodiff's products or, where those will not do, differences.

Differences stand in if autodiff has no product, if a product is not finite, or if the gradient does
not change as the products say that it should, as behind a `stop_gradient`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import entry, repeat
from jaxcg._vectors import Tree
from jaxcg.certify.differences import by_differences
from jaxcg.certify.noise import Noise
from jaxcg.certify.point import Point, Usage, denied, evaluated
from jaxcg.linalg.operators import LinearOperator, Product

_AGREES = 0.02  # the share of a difference by which a true product may miss it
_AGREES_IN_NOISE = 0.25  # the same, as far as the gradient's own error explains it
# The steps that may confirm a product, as powers of ε. Rounding spoils a short one and third
# derivatives a long one. The last two are for variables that are all near zero.
_POWERS = np.array([1 / 2, 3 / 4, 1 / 4, 1 / 2, 1 / 4])
_IN_OWN_SIZES = 3


def operator_at(at: Point, noise: Noise, usage: Usage) -> tuple[LinearOperator, Usage]:
    zero = jnp.zeros_like(at.value)

    def exact(v: Tree, usage: Usage) -> Product:
        hv = _exact(at, at.x, at.space.tangent(at.x, v))
        return Product(hv, zero, usage._replace(products=usage.products + 1))

    def differenced(v: Tree, usage: Usage) -> Product:
        nothing = Product(optax.tree.zeros_like(v), zero, usage)
        return by_differences(at, noise, at.space.tangent(at.x, v), nothing, jnp.asarray(True))

    def either(v: Tree, usage: Usage) -> Product:
        product = exact(v, usage)
        will_do = is_true & jnp.isfinite(vectors.sum_abs(product.value, at.dtype))
        return by_differences(at, noise, at.space.tangent(at.x, v), product, ~will_do)

    if at.problem.product is None:
        operator = differenced
    elif at.problem.has_reliable_products:
        operator = exact
    else:
        operator, (is_true, usage) = either, _agrees_with_differences(at, noise, usage)

    def typed(v: Tree, usage: Usage) -> Product:
        hv, error, usage = operator(v, usage)
        return Product(hv, jnp.asarray(error).astype(vectors.scalar_dtype(at.x)), usage)

    return jax.jit(typed), usage  # so that its callers share one trace


def _exact(at: Point, x: Tree, v: Tree) -> Tree:
    assert at.problem.product is not None
    hv = at.problem.product(x, optax.tree.cast_like(v, at.x))
    return at.space.hessian_product(at.x, at.whole_g, v, jax.tree.map(vectors.widen, hv))


class _Trial(NamedTuple):
    number: Array
    agrees: Array
    usage: Usage


def _agrees_with_differences(at: Point, noise: Noise, usage: Usage) -> tuple[Array, Usage]:
    """Whether, over a random step of some length, the gradient changes as a product says."""
    steps = jnp.asarray(at.eps**_POWERS, at.dtype)

    def compare(old: _Trial) -> _Trial:
        def size(x: Array, size: Array) -> Array:
            is_own = (old.number < _IN_OWN_SIZES) & (x != 0)
            return jnp.where(is_own, jnp.abs(vectors.widen(x)), size)

        v = vectors.product(jax.tree.map(size, at.x, at.sizes), vectors.scattered(at.x, 1))
        step = entry(steps, old.number)
        near = at.sample(at.moved(step, at.space.critical(at.x, at.whole_g, v)))
        s = at.space.tangent(at.x, vectors.difference(near.x, at.x))
        y = at.space.tangent(at.x, vectors.difference(near.g, at.g))

        def terms(s: Array, y: Array, hs: Array, jitter: Array) -> list[Array]:
            return [jnp.abs(s) * jnp.abs(a) for a in (y - hs, y, jitter)]

        # Over a long step, only the product at its middle is free of the third derivatives.
        middle = at.space.retract(at.x, jnp.where(step > steps[0], 0.5, 0).astype(at.dtype), s)
        hs = _exact(at, middle, s)
        miss, change, blur = vectors.totals(terms, s, y, hs, noise.jitter, dtype=at.dtype)
        allowed = jnp.clip(2 * blur, _AGREES * change, _AGREES_IN_NOISE * change)
        # A miss that would be noise even over a step as long as `x` is of no account.
        agrees = miss <= jnp.maximum(allowed, step**2 * noise.in_gradient)
        usage = evaluated(old.usage)._replace(products=old.usage.products + 1)
        return _Trial(old.number + 1, agrees & jnp.isfinite(change), usage)

    def is_open(trial: _Trial) -> Array:
        return ~trial.agrees & (trial.number < len(steps))

    start = _Trial(jnp.int32(0), jnp.asarray(False), usage)
    end = repeat(lambda trial: is_open(trial) & at.can_evaluate(trial.usage), compare, start, at.x)
    return end.agrees, denied(end.usage, is_open(end))
