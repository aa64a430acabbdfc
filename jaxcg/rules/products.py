"""What a rule sees, and what it returns."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Products:
    r"""The inner products from which a rule computes the next direction.

    $g$ is the new gradient, $g_0$ the previous one, $d$ the previous direction, $s = \alpha d$ the
    step just taken and $y = g - g_0$. With a preconditioner $P$, a product of two gradients
    $a \cdot b$ is $a \cdot P b$, and `dd` is $d \cdot P^{-1} d$.

    Attributes:
        gg: $g \cdot g$.
        g0g0: $g_0 \cdot g_0$.
        gy: $g \cdot y$.
        yy: $y \cdot y$.
        gd: $g \cdot d$.
        g0d: $g_0 \cdot d$.
        dd: $d \cdot d$.
        alpha: The step length $\alpha$.
        scale: 1, unless the gradient is so large or small that its products could overflow or
            underflow. Then every vector has been multiplied by `scale`. Ratios of products are
            unchanged, so only a rule that compares a norm with a constant needs this.
    """

    gg: Array
    g0g0: Array
    gy: Array
    yy: Array
    gd: Array
    g0d: Array
    dd: Array
    alpha: Array
    scale: Array | float = 1.0

    @property
    def gg0(self) -> Array:
        r"""$g \cdot g_0$."""
        return self.gg - self.gy

    @property
    def g0y(self) -> Array:
        r"""$g_0 \cdot y$."""
        return self.gy - self.yy

    @property
    def dy(self) -> Array:
        r"""$d \cdot y$."""
        return self.gd - self.g0d

    @property
    def sg(self) -> Array:
        r"""$s \cdot g$."""
        return self.alpha * self.gd

    @property
    def sy(self) -> Array:
        r"""$s \cdot y$."""
        return self.alpha * self.dy


Rule: TypeAlias = Callable[[Products], ArrayLike | tuple[ArrayLike, ArrayLike]]


def coefficients(rule: Rule, p: Products) -> tuple[Array, Array]:
    """The θ and β that `rule` gives for `d₊ = −θ g + β d`."""
    answer = rule(p)
    pair = answer if isinstance(answer, tuple | list) else (1.0, answer)
    if len(pair) != 2 or any(c is None or jnp.ndim(c) or jnp.iscomplexobj(c) for c in pair):
        raise TypeError(
            f"The rule passed as beta must return a real scalar β, or a pair (θ, β); got {answer}."
        )
    theta, beta = (jnp.asarray(c).astype(p.gg.dtype) for c in pair)
    return theta, beta
