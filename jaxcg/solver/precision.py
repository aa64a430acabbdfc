"""Every tolerance that depends on the dtype."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

NOISE_MARGIN = 4  # over the largest error seen, which is one draw of several


class Tolerances(NamedTuple):
    gradient: float  # the default stopping test, relative to min(1, the first gradient)
    noise: float  # relative changes of the value that are put down to rounding
    near: float  # once the gradient test passes, a minimum must be this near, relative to x
    rounding: float  # once progress stalls, it must be this near


def tolerances(dtype: DTypeLike) -> Tolerances:
    info = jnp.finfo(dtype)
    if info.bits == 64:
        return Tolerances(gradient=1e-8, noise=1e-10, near=1e-6, rounding=1e-10)
    if info.bits == 32:
        return Tolerances(gradient=1e-5, noise=4e-6, near=2e-4, rounding=2e-5)
    eps = float(info.eps)
    return Tolerances(gradient=eps / 8, noise=2 * eps, near=8 * eps, rounding=8 * eps)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def noise_at(dtype: DTypeLike, value: Array, observed: Array) -> Array:
    """How far rounding may have moved a value, given the largest error observed so far."""
    return jnp.maximum(tolerances(dtype).noise * jnp.abs(value), NOISE_MARGIN * observed)
