"""Every tolerance that depends on the dtype."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

NOISE_MARGIN = 4  # over the largest error seen, which is one draw of several


class Tolerances(NamedTuple):
    gradient: float  # at which the default test certifies, relative to min(1, the first gradient)
    noise: float  # relative changes of the value that a search puts down to rounding
    decrease: float  # that is not worth a step, relative to min(1, the descent so far)
    step: float  # a Newton step that is not, relative to the variables' sizes


def tolerances(dtype: DTypeLike) -> Tolerances:
    info = jnp.finfo(dtype)
    if info.bits == 64:
        return Tolerances(gradient=1e-8, noise=1e-10, decrease=1e-24, step=1e-7)
    if info.bits == 32:
        return Tolerances(gradient=1e-5, noise=4e-6, decrease=1e-14, step=5e-5)
    eps = float(info.eps)
    return Tolerances(gradient=eps / 8, noise=2 * eps, decrease=eps**2, step=2 * eps)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def noise_at(dtype: DTypeLike, value: Array, observed: Array) -> Array:
    """How far rounding may have moved a value, given the largest error observed so far."""
    return jnp.maximum(tolerances(dtype).noise * jnp.abs(value), NOISE_MARGIN * observed)
