"""A user's residuals: their cost under a loss, and the Gauss–Newton model of that cost."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._checks import static
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged, stage
from jaxcg.frontends.inputs.leaves import NUMBER
from jaxcg.frontends.inputs.variables import is_flat_numbers
from jaxcg.linalg.qr import qr
from jaxcg.metrics import Metric
from jaxcg.metrics.marquardt import Factorised, MatrixFree
from jaxcg.objective.autodiff import columns_at_once, has_forward_mode

# ρ(z) for z = (r / f_scale)², as in SciPy.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
# The Jacobian is formed for at most this many variables, and this many entries: 256 MB in float64.
MOST_COLUMNS, MOST_ENTRIES = 1000, 2**25
_DEPENDENT = 32  # times ε: what rounding may leave of a column that the others span
_PROBES = 8  # for the columns' norms, which they find within a factor of about 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    scale: Any
    name: str = static()

    def cost(self, residuals: Tree) -> Array:
        def total(r: Array) -> Array:
            r = vectors.widen(r)
            if self.name == "linear":
                return jnp.sum(vectors.inner(r, r))
            scale = jnp.asarray(self.scale).astype(r.real.dtype)
            return scale * scale * jnp.sum(LOSSES[self.name](self._squares(r)))

        dtype = vectors.scalar_dtype(residuals)
        losses = sum(total(r).astype(dtype) for r in jax.tree.leaves(residuals))
        return losses * jnp.asarray(0.5, dtype)

    def weighted(self, residuals: Tree, for_covariance: bool) -> Array:
        """As one real vector, whose Jacobian gives the model `JᵀJ`.

        A step weighs each square by ρ′, which never understates the cost. The covariance has
        SciPy's weights, ρ′ + 2 z ρ″.
        """

        def entries(r: Array) -> Array:
            z, slope = (
                lax.stop_gradient(self._squares(r)),
                jax.grad(lambda z: LOSSES[self.name](z).sum()),
            )
            weights, bend = jax.jvp(slope, (z,), (2 * z,))
            weights = (
                jnp.maximum(weights + bend, jnp.finfo(z.dtype).eps) if for_covariance else weights
            )
            return vectors.times(jnp.sqrt(weights), r)

        weighted = residuals if self.name == "linear" else jax.tree.map(entries, residuals)
        return vectors.to_real_vector(weighted, vectors.scalar_dtype(residuals))

    def _squares(self, r: Array) -> Array:
        scaled = vectors.times(1 / self.scale, r)
        return vectors.inner(scaled, scaled)


def read_residuals(output: Any) -> Tree:
    """A pytree of inexact arrays. A list of scalars is one vector, as in SciPy."""

    def is_row(node: Any) -> bool:
        scalars = type(node) in (list, tuple) and all(getattr(a, "shape", None) == () for a in node)
        return bool(is_flat_numbers(node) or (scalars and node))

    def read(leaf: Any) -> Array:
        if is_row(leaf) or isinstance(leaf, Array | np.ndarray | NUMBER):
            array = jnp.asarray(leaf)
            if jnp.issubdtype(array.dtype, jnp.inexact):
                return array
        raise TypeError(
            f"residuals must return floating-point arrays, or a pytree of them; got {leaf!r}."
        )

    residuals = jax.tree.map(read, output, is_leaf=is_row)
    if all(isinstance(r.size, int) and r.size == 0 for r in jax.tree.leaves(residuals)):
        raise ValueError(
            f"residuals returned no numbers, so there is nothing to fit; got {output!r}."
        )
    return residuals


def metric_for(residuals: Staged, loss: Loss, x: Tree) -> Metric | None:
    """`None` if the Jacobian neither fits nor has products, for want of a forward mode."""
    n, m = vectors.real_size(x), vectors.real_size(residuals.output)
    if n <= MOST_COLUMNS and (not isinstance(m, int) or m * n <= MOST_ENTRIES):
        return Factorised(linearised=stage(_triangle, x, bound=(residuals, loss)).detachable())
    if not has_forward_mode(residuals):
        return None
    norms = stage(_column_norms, x, bound=(residuals, loss)).detachable()
    return MatrixFree(linearised=norms, product=gauss_newton_product(residuals, loss, x, False))


def gauss_newton_product(residuals: Staged, loss: Loss, x: Tree, for_covariance: bool) -> Staged:
    """`x, v -> JᵀJ v`."""

    def product(residuals: Staged, loss: Loss, x: Tree, v: Tree) -> Tree:
        def weighted(x: Tree) -> Array:
            return loss.weighted(residuals(x), for_covariance)

        _, pull = jax.vjp(weighted, x)
        return optax.tree.conj(pull(jax.jvp(weighted, (x,), (v,))[1])[0])

    return stage(product, x, x, bound=(residuals, loss)).detachable()


def jacobian(residuals: Staged, loss: Loss, x: Tree, for_covariance: bool) -> tuple[Array, Array]:
    """The weighted residuals, and the columns of their Jacobian as rows."""
    dtype = vectors.scalar_dtype((x, residuals.output))
    flat = vectors.to_real_vector(x, dtype)

    def weighted(flat: Array) -> Array:
        return loss.weighted(residuals(vectors.from_real_vector(flat, x)), for_covariance).astype(
            dtype
        )

    if not has_forward_mode(residuals):
        return weighted(flat), jax.jacrev(weighted)(flat).T
    r, column = jax.linearize(weighted, flat)
    axes = jnp.eye(len(flat), dtype=dtype)
    return r, lax.map(column, axes, batch_size=columns_at_once(len(flat), residuals))


def _triangle(residuals: Staged, loss: Loss, x: Tree) -> tuple[Array, Tree, Array]:
    r, columns = jacobian(residuals, loss, x, False)
    both = jnp.concatenate([jnp.where(jnp.isfinite(columns), columns, 0), r[None]])
    # In units of the sum of its entries' sizes, no column's square is out of range.
    sizes = jnp.sum(jnp.abs(both), axis=1)
    shrunk = both / jnp.where(sizes > 0, sizes, 1)[:, None]
    _, triangle = qr(shrunk, _DEPENDENT * vectors.epsilon((x, residuals.output)))
    norms = sizes * jnp.sqrt(jnp.sum(triangle * triangle, axis=0))
    norms = jax.tree.map(
        jnp.abs, vectors.from_real_vector(norms[:-1], jax.tree.map(vectors.widen, x))
    )
    return loss.cost(residuals(x)), norms, triangle * sizes[None]


def _column_norms(residuals: Staged, loss: Loss, x: Tree) -> tuple[Array, Tree, None]:
    r, pull = jax.vjp(lambda x: loss.weighted(residuals(x), False), x)

    def add(k: Array, total: Tree) -> Tree:
        (probe,) = pull(vectors.scattered(r, k))
        return jax.tree.map(lambda t, p: t + vectors.widen(jnp.abs(p)) / _PROBES, total, probe)

    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(vectors.widen(leaf).real), x)
    return loss.cost(residuals(x)), lax.fori_loop(0, _PROBES, add, zeros), None
