"""Pytrees as vectors of a real inner-product space.

`optax.tree` promotes a leaf to the dtype of the scalar beside it and sums half precision in half
precision. Here each leaf keeps its dtype, and sums are taken in at least float32.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcg._control import Tree
from jaxcg._xla.packing import slices
from jaxcg._xla.sums import joined, sums

Operator: TypeAlias = Callable[[Tree], Tree]

_HASH = tuple(map(np.uint32, (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)))  # odd, and well mixed
# Powers of the largest number:
_MODERATE = 0.15  # a rule multiplies four such magnitudes, and sums add to them
_INVERTIBLE = 0.95  # a magnitude whose reciprocal is still a normal number


def widen(leaf: Array) -> Array:
    """The leaf in at least single precision."""
    return leaf.astype(jnp.float32) if jnp.finfo(leaf.dtype).bits < 32 else leaf


def scalar_dtype(tree: Tree) -> jnp.dtype:
    """The real dtype in which scalars about `tree` are held."""
    double = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(tree))
    return jnp.dtype(jnp.float64 if double else jnp.float32)


def coarsest_dtype(tree: Tree) -> jnp.dtype:
    """The real dtype of the least precise leaf."""
    infos = (jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(tree))
    return max(infos, key=lambda info: float(info.eps)).dtype


def epsilon(tree: Tree) -> float:
    return float(jnp.finfo(coarsest_dtype(tree)).eps)


def times(scalar: ArrayLike, leaf: Array) -> Array:
    leaf = widen(leaf)
    return jnp.asarray(scalar).astype(leaf.dtype) * leaf


def scale(scalar: ArrayLike, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: times(scalar, leaf), tree)


def product(weights: Tree, tree: Tree) -> Tree:
    """Entry by entry."""
    return jax.tree.map(times, weights, tree)


def combine(a: ArrayLike, u: Tree, b: ArrayLike, v: Tree) -> Tree:
    """`a u + b v`."""
    return jax.tree.map(lambda p, q: times(a, p) + times(b, q), u, v)


def difference(u: Tree, v: Tree) -> Tree:
    return jax.tree.map(lambda p, q: widen(p) - widen(q), u, v)


def advance(x: Tree, step: Array, d: Tree) -> Tree:
    """`x + step d` in the dtypes of `x`. A zero step gives `x` even if `d` is not finite."""
    return jax.tree.map(
        lambda p, q: jnp.where(step == 0, p, (widen(p) + times(step, q)).astype(p.dtype)), x, d
    )


def masked(mask: Tree, tree: Tree) -> Tree:
    return jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), mask, tree)


def totals(terms: Callable[..., Sequence[Array]], *trees: Tree, dtype: DTypeLike) -> list[Array]:
    """The sums of several elementwise `terms` over all entries."""
    rows = list(zip(*map(jax.tree.leaves, trees), strict=True))
    rows = rows or [[jnp.zeros(0, dtype)] * len(trees)]
    by_leaf = [sums(terms, list(map(widen, leaves))) for leaves in rows]
    return [
        functools.reduce(jnp.add, (part.astype(dtype) for part in parts))
        for parts in zip(*by_leaf, strict=True)
    ]


def inner(p: Array, q: Array) -> Array:
    """The terms of an inner product."""
    return jnp.real(jnp.conj(p) * q)


def total(term: Callable[..., Array], *trees: Tree, dtype: DTypeLike) -> Array:
    return totals(lambda *leaves: [term(*leaves)], *joined(*trees), dtype=dtype)[0]


def dot(u: Tree, v: Tree, dtype: DTypeLike) -> Array:
    return total(inner, u, v, dtype=dtype)


def sum_abs(tree: Tree, dtype: DTypeLike) -> Array:
    """A norm that cannot overflow by squaring and, being a sum, shares the others' all-reduce."""
    return total(jnp.abs, tree, dtype=dtype)


def mean_abs(tree: Tree, dtype: DTypeLike) -> Array:
    return sum_abs(tree, dtype) / float(max(size(tree), 1))


def norm(tree: Tree, order: float, dtype: DTypeLike) -> Array:
    (leaves,) = joined(tree)
    peaks = [jnp.max(jnp.abs(leaf), initial=0).astype(dtype) for leaf in leaves]
    peak = functools.reduce(jnp.maximum, peaks or [jnp.zeros((), dtype)])
    if order == jnp.inf:
        return peak
    shrunk = scale(1 / jnp.where(peak > 0, peak, 1), leaves)
    return peak * total(lambda leaf: jnp.abs(leaf) ** order, shrunk, dtype=dtype) ** (1 / order)


def size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def real_size(tree: Tree) -> int:
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(tree))


def safe_scale(magnitude: Array) -> Array:
    """A factor that keeps products of a vector of this magnitude in range: 1 wherever possible."""
    largest = float(jnp.finfo(magnitude.dtype).max)
    moderate = (magnitude < largest**_MODERATE) & (magnitude > largest**-_MODERATE)
    return jnp.where(
        moderate, 1, 1 / jnp.clip(magnitude, largest**-_INVERTIBLE, largest**_INVERTIBLE)
    )


def scattered(tree: Tree, seed: Array | int) -> Tree:
    """Pseudorandom entries of either sign and of size ½ to 1½, so that none vanishes.

    A hash of each entry's position fuses into whatever reads it, while `jax.random` would add a
    loop to compile.
    """

    def part(leaf: Array, stream: int) -> Array:
        h = jnp.zeros_like(leaf, np.uint32) + (jnp.int32(seed).astype(np.uint32) + stream * 7919)
        for axis in range(leaf.ndim):
            h = h * _HASH[0] + jax.lax.broadcasted_iota(np.uint32, leaf.shape, axis)
        for factor in _HASH:
            h = (h ^ (h >> 16)) * factor
        z = (h >> 8).astype(leaf.dtype) / 2**23 - 1
        return z + jnp.where(z < 0, -0.5, 0.5)

    def draw(index: int, leaf: Array) -> Array:
        real = part(leaf.real, 2 * index)
        complex_ = jnp.iscomplexobj(leaf)
        return jax.lax.complex(real, part(leaf.imag, 2 * index + 1)) if complex_ else real

    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(draw(index, widen(leaf)) for index, leaf in enumerate(leaves))


def _parts(tree: Tree) -> Tree:
    """`tree` with every complex leaf split into its real and imaginary parts."""
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), tree)


def to_real_vector(tree: Tree, dtype: jnp.dtype) -> Array:
    return jnp.concatenate([part.ravel().astype(dtype) for part in jax.tree.leaves(_parts(tree))])


def for_both_parts(weights: Tree, like: Tree) -> Tree:
    """Real weights, repeated for the imaginary part wherever `like` is complex."""
    return jax.tree.map(
        lambda w, leaf: jax.lax.complex(w, w) if jnp.iscomplexobj(leaf) else w, weights, like
    )


def from_real_vector(flat: Array, like: Tree) -> Tree:
    parts, structure = jax.tree.flatten(_parts(like))
    pieces = slices(flat, tuple(part.shape for part in parts))
    split = structure.unflatten(a.astype(b.dtype) for a, b in zip(pieces, parts, strict=True))
    return jax.tree.map(lambda _, p: jax.lax.complex(*p) if len(p) == 2 else p[0], like, split)
