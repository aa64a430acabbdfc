"""Hestenes–Stiefel corrected for inexact searches."""

import jax.numpy as jnp
from jax import Array

from jaxcg.rules.classical import hs_plus
from jaxcg.rules.products import Products


def _corrected_hs(p: Products, weight: float) -> Array:
    return (p.gy - weight * p.yy * (p.gd / p.dy)) / p.dy


def dl_plus(p: Products, t: float = 0.1) -> Array:
    r"""Dai and Liao (2001).

    $$\beta = \max(\beta^{HS}, 0) - t \frac{s \cdot g}{d \cdot y}$$
    """
    return hs_plus(p) - t * p.sg / p.dy


def hz(p: Products) -> Array:
    r"""Hager and Zhang (2005).

    $$\beta = \max\left(\frac{g \cdot y}{d \cdot y} - 2 \frac{y \cdot y \; g \cdot d}
    {(d \cdot y)^2}, \frac{-1}{\|d\| \min(0.01, \|g_0\|)}\right)$$
    """
    d, g0 = jnp.sqrt(p.dd) / p.scale, jnp.sqrt(p.g0g0) / p.scale
    return jnp.maximum(_corrected_hs(p, 2), -1 / (d * jnp.minimum(0.01, g0)))


def dk(p: Products) -> Array:
    r"""Dai and Kou (2013).

    $$\beta = \max\left(\frac{g \cdot y}{d \cdot y} - \frac{y \cdot y \; g \cdot d}{(d \cdot y)^2},
    0.5 \frac{g \cdot d}{d \cdot d}\right)$$
    """
    return jnp.maximum(_corrected_hs(p, 1), 0.5 * p.gd / p.dd)


def hz6(p: Products) -> Array:
    r"""The rule of CG_DESCENT 6, Hager and Zhang (2013).

    $$\beta = \max\left(\frac{g \cdot y}{d \cdot y} - \frac{y \cdot y \; g \cdot d}{(d \cdot y)^2},
    0.4 \frac{g_0 \cdot d}{d \cdot d}\right)$$
    """
    return jnp.maximum(_corrected_hs(p, 1), 0.4 * p.g0d / p.dd)
