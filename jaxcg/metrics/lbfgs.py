"""Limited-memory BFGS on a ring of pairs, with the two loops written as matrix products.

The loops are triangular solves with `R[i, j] = s_i·y_j`, `i` no newer than `j` (Byrd, Nocedal and
Schnabel 1994). `R⁻¹` is kept instead: zeroing a row and column forgets the oldest pair.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import static
from jaxcg._control import is_split, select
from jaxcg._vectors import Operator, Tree
from jaxcg._xla import buffers
from jaxcg._xla.products import matvec, vecmat
from jaxcg.metrics import weights
from jaxcg.metrics.base import CurvaturePair, Metric, bound

_FEWEST_PAIRS_TO_FIT = 4  # some diagonal fits a pair or two, whatever the Hessian
_MOST_PAIRS_TO_FIT = 8  # the newest
_LONG_MEMORY = 100  # pairs; so is one for each variable
# These were set on the real models and two problems of control. From 0.3 to 1 does about as well.
_DISAGREES = 0.5  # |sᵢ·y − yᵢ·s|, which is zero on a quadratic, where each term is at most 1
_ALWAYS_KEPT = 10  # the newest pairs
_WELL_FILLED = 20  # pairs, from which on a long memory is taken to hold the stiffest directions


class Ring(NamedTuple):
    s: Tree  # stacked, and scaled so that `s·y = 1`, which is in range at any scale of `f`
    y: Tree
    r_inverse: Array
    gamma: Array  # the scale of the initial matrix
    updates: Array  # since the last reset


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LBFGS(Metric):
    """The initial matrix is the user's preconditioner or else a diagonal fitted to the pairs."""

    preconditioner: Operator | None
    pairs: int = static()
    # A CG rule plays the part of the newest pair itself. It gets no fitted diagonal either, since
    # a named rule is to be that rule and nothing else.
    under_rule: bool = static()

    is_quasi_newton = True

    def at(self, x: Tree, restrict: Operator | None = None) -> Metric:
        return dataclasses.replace(self, preconditioner=bound(self.preconditioner, x))

    def init(self, x: Tree, dtype: jnp.dtype) -> Ring:
        def stack(leaf: Array) -> Array:
            return jax.lax.broadcast(jnp.zeros_like(vectors.widen(leaf)), (self.pairs,))

        empty, r_inverse = jax.tree.map(stack, x), jnp.zeros((self.pairs, self.pairs), dtype)
        return Ring(empty, empty, r_inverse, jnp.ones((), dtype), jnp.int32(0))

    def update(self, memory: Ring, pair: CurvaturePair, reset: Array) -> Ring:
        dtype = memory.gamma.dtype
        s, y, curved = _normalised(pair, dtype)
        curved &= ~reset
        slot = memory.updates % self.pairs
        others = jnp.arange(self.pairs, dtype=jnp.int32) != slot
        all_s, all_y = buffers.with_rows(slot, (memory.s, memory.y), (s, y))
        products = jnp.where(others, self._inner_products(all_s, y, dtype), 0)
        is_kept = others & ~reset
        if self.pairs > _ALWAYS_KEPT and not self.under_rule:
            is_kept &= _agree(products - self._inner_products(all_y, s, dtype), memory, slot)
        kept = jnp.where(is_kept[:, None] & is_kept[None, :], memory.r_inverse, 0)
        column = jnp.where(others, -matvec(kept, products), 1)
        return Ring(
            s=all_s,
            y=all_y,
            r_inverse=jnp.where(~others[None, :] & curved, column[:, None], kept),
            gamma=jnp.where(curved, 1 / vectors.dot(y, self._precondition(y), dtype), memory.gamma),
            updates=jnp.where(reset, 0, memory.updates + curved.astype(jnp.int32)),
        )

    def apply(self, memory: Ring, g: Tree) -> Tree:
        r_inverse, initial, dtype = memory.r_inverse, self._precondition, memory.gamma.dtype
        if self.under_rule:
            older = jnp.arange(self.pairs, dtype=jnp.int32) != (memory.updates - 1) % self.pairs
            r_inverse = jnp.where(older[None, :], r_inverse, 0)
        elif self.preconditioner is None:
            initial = _fitted_diagonal(
                memory, self.pairs >= min(vectors.real_size(g), _LONG_MEMORY)
            )
        a = matvec(r_inverse, self._inner_products(memory.s, g, dtype))
        r = vectors.scale(memory.gamma, initial(_add_span(g, -a, memory.y)))
        b = vecmat(a - self._inner_products(memory.y, r, dtype), r_inverse)
        return _add_span(r, b, memory.s)

    def is_blank(self, memory: Ring) -> Array:
        return memory.updates == 0

    @property
    def extent(self) -> int:
        return self.pairs

    @property
    def users_preconditioner(self) -> Operator | None:
        return self.preconditioner

    def _precondition(self, v: Tree) -> Tree:
        return v if self.preconditioner is None else self.preconditioner(v)

    def _inner_products(self, stack: Tree, v: Tree, dtype: jnp.dtype) -> Array:
        def rows(a: Array, b: Array) -> Array:
            everywhere = jax.typeof(b).sharding.update(spec=jax.P()) if is_split(b) else None
            products = jnp.tensordot(
                a, jnp.conj(b), b.ndim, precision="highest", out_sharding=everywhere
            )
            return jnp.real(products).astype(dtype)

        return jax.tree.reduce(jnp.add, jax.tree.map(rows, stack, v), jnp.zeros(self.pairs, dtype))


def _agree(asymmetries: Array, ring: Ring, slot: Array) -> Array:
    """The pairs that are newer than any which no one Hessian could give along with the newest."""
    pairs = len(asymmetries)
    ages = (slot - jnp.arange(pairs, dtype=slot.dtype)) % pairs
    disagrees = (jnp.diagonal(ring.r_inverse) != 0) & (jnp.abs(asymmetries) > _DISAGREES)
    return ages < jnp.min(jnp.where(disagrees & (ages >= _ALWAYS_KEPT), ages, pairs))


def _normalised(pair: CurvaturePair, dtype: jnp.dtype) -> tuple[Tree, Tree, Array]:
    """The pair with `s·y = 1`, or zeros, and whether it shows positive curvature."""
    sy = vectors.dot(*pair, dtype)
    curved = jnp.isfinite(sy) & (sy > 0)
    factor = jax.lax.rsqrt(jnp.where(curved, sy, 1))
    s, y = jax.tree.map(lambda leaf: jnp.where(curved, vectors.times(factor, leaf), 0), pair)
    return s, y, curved


def _add_span(v: Tree, coefficients: Array, stack: Tree) -> Tree:
    def add(leaf: Array, rows: Array) -> Array:
        return leaf + jnp.tensordot(coefficients.astype(rows.dtype), rows, 1, precision="highest")

    return jax.tree.map(add, v, stack)


def _fitted_diagonal(ring: Ring, long_memory: bool) -> Operator:
    """Weights, as multiples of `gamma`, if they fit the pairs far better than none do.

    Unlike CG, L-BFGS needs no restart when they change, so each step fits them afresh.

    The usual level, `y·Wy = s·y`, suits the stiffest directions. A long memory holds those already,
    so once it has filled it gets the higher level at which `y·Wy = s·W⁻¹s`.
    """
    pairs = len(ring.r_inverse)
    if pairs <= _MOST_PAIRS_TO_FIT:
        slots, in_use = range(pairs), jnp.diagonal(ring.r_inverse)  # a forgotten pair has 0 there
    else:
        newest = ring.updates - 1 - jnp.arange(_MOST_PAIRS_TO_FIT, dtype=jnp.int32)
        slots, in_use = newest % pairs, (newest >= 0).astype(ring.gamma.dtype)
    count = jnp.sum(in_use)

    def mean_square(factor: Array, rows: Array) -> Array:
        shares = (used * factor / jnp.maximum(count, 1) for used in in_use)
        return functools.reduce(jnp.add, map(weights.squares, shares, (rows[k] for k in slots)))

    def means(s: Array, y: Array) -> tuple[Array, ...]:
        return buffers.factors(mean_square(1 / ring.gamma, s), mean_square(ring.gamma, y))

    both = jax.tree.map(means, ring.s, ring.y)
    ss, yy = (jax.tree.map(lambda _, two, i=i: two[i], ring.s, both) for i in (0, 1))
    fitted = jax.tree.map(lambda ss, yy: weights.fit(ss, yy, otherwise=0), ss, yy)
    s_total, y_total, level = vectors.totals(
        lambda w, ss, yy: [ss, yy, yy * w], fitted, ss, yy, dtype=count.dtype
    )
    # Under these weights, both factors of the condition estimate equal `level`.
    improves = s_total * y_total / (level * level) > jnp.maximum(level, weights.LEAST_IMPROVEMENT)
    adopt = (count >= _FEWEST_PAIRS_TO_FIT) & improves

    factor, even = 1 / jnp.where(adopt, level, 1), jnp.ones_like(level)
    if long_memory:
        in_ring = jnp.sum(jnp.diagonal(ring.r_inverse))
        higher = jnp.ones_like(level), weights.fit(s_total, y_total, otherwise=1)
        factor, even = select(in_ring >= min(_WELL_FILLED, pairs), higher, (factor, even))

    def weigh(weight: Array, v: Array) -> Array:
        own, common = vectors.times(factor, weight), even.astype(weight.dtype)
        return vectors.times(jnp.where(adopt & (weight > 0), own, common), v)

    return lambda v: jax.tree.map(weigh, fitted, v)
