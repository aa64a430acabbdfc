"""Rules that choose between two classical ones."""

import jax.numpy as jnp
from jax import Array

from jaxcg.rules.classical import dy, fr, hs, prp
from jaxcg.rules.products import Products


def blend(p: Products, a: Array, b: Array, t: float | Array) -> Array:
    """The convex combination of `a` and `b` that comes nearest to `y·d₊ = −t s·g`.

    Papers solve for the weight and clip it to [0, 1], dividing by `g·d` or `g·g0`, which vanish
    under a good search. Clipping the wanted β between the parents gives the same without that.
    """
    wanted = jnp.where(p.dy == 0, a, (p.gy - t * p.sg) / p.dy)
    return jnp.clip(wanted, jnp.minimum(a, b), jnp.maximum(a, b))


def ts(p: Products) -> Array:
    r"""Touati-Ahmed and Storey (1990).

    $$\beta = \beta^{PRP} \text{ if } 0 \le \beta^{PRP} \le \beta^{FR}, \text{ else } \beta^{FR}$$
    """
    return jnp.where((prp(p) >= 0) & (prp(p) <= fr(p)), prp(p), fr(p))


def hus(p: Products) -> Array:
    r"""Hu and Storey (1991).

    $$\beta = \max(0, \min(\beta^{PRP}, \beta^{FR}))$$
    """
    return jnp.maximum(0, jnp.minimum(prp(p), fr(p)))


def gn(p: Products) -> Array:
    r"""Gilbert and Nocedal (1992).

    $$\beta = \max(-\beta^{FR}, \min(\beta^{PRP}, \beta^{FR}))$$
    """
    return jnp.maximum(-fr(p), jnp.minimum(prp(p), fr(p)))


def hdyz(p: Products) -> Array:
    r"""Dai and Yuan (2001).

    $$\beta = \max(0, \min(\beta^{HS}, \beta^{DY}))$$
    """
    return jnp.maximum(0, jnp.minimum(hs(p), dy(p)))
