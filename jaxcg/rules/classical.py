"""The classical rules. With exact searches on a quadratic, all of them are linear CG."""

import jax.numpy as jnp
from jax import Array

from jaxcg.rules.products import Products


def hs(p: Products) -> Array:
    r"""Hestenes and Stiefel (1952).

    $$\beta = \frac{g \cdot y}{d \cdot y}$$
    """
    return p.gy / p.dy


def fr(p: Products) -> Array:
    r"""Fletcher and Reeves (1964).

    $$\beta = \frac{g \cdot g}{g_0 \cdot g_0}$$
    """
    return p.gg / p.g0g0


def prp(p: Products) -> Array:
    r"""Polak and Ribière (1969), Polyak (1969).

    $$\beta = \frac{g \cdot y}{g_0 \cdot g_0}$$
    """
    return p.gy / p.g0g0


def cd(p: Products) -> Array:
    r"""Conjugate descent, Fletcher (1987).

    $$\beta = -\frac{g \cdot g}{g_0 \cdot d}$$
    """
    return -p.gg / p.g0d


def ls(p: Products) -> Array:
    r"""Liu and Storey (1991).

    $$\beta = -\frac{g \cdot y}{g_0 \cdot d}$$
    """
    return -p.gy / p.g0d


def dy(p: Products) -> Array:
    r"""Dai and Yuan (1999).

    $$\beta = \frac{g \cdot g}{d \cdot y}$$
    """
    return p.gg / p.dy


def ban(p: Products) -> Array:
    r"""Bamigbola, Ali and Nwaeze, as given in the modified Armijo paper.

    $$\beta = -\frac{g \cdot y}{g_0 \cdot y}$$
    """
    return -p.gy / p.g0y


def prp_plus(p: Products) -> Array:
    r"""Polak–Ribière–Polyak kept non-negative, Gilbert and Nocedal (1992).

    $$\beta = \max(\beta^{PRP}, 0)$$
    """
    return jnp.maximum(prp(p), 0)


def hs_plus(p: Products) -> Array:
    r"""Hestenes–Stiefel kept non-negative, Gilbert and Nocedal (1992).

    $$\beta = \max(\beta^{HS}, 0)$$
    """
    return jnp.maximum(hs(p), 0)
