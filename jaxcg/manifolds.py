"""Manifolds for `minimize(manifold=...)`, as in Absil, Mahony and Sepulchre (2008).

Each is a subset of the arrays of some shape, real or complex, and takes that shape from `x0`. Axes
before a matrix's two make a stack, each of whose matrices is on the manifold.
"""

import abc
import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcg._xla.products import matmul

__all__ = ["SPD", "Grassmann", "Manifold", "Sphere", "Stiefel"]


class Manifold(abc.ABC):
    """Subclass this for a manifold of your own. Both methods are written in JAX, for one leaf."""

    _BAD_START = "its retraction by a step of zero is not finite"

    @abc.abstractmethod
    def retract(self, x: Array, v: Array) -> Array:
        """The point reached from `x` by the tangent vector `v`: `x + v`, to first order."""

    @abc.abstractmethod
    def project(self, x: Array, v: Array) -> Array:
        """The orthogonal projection of `v` on the tangent space at `x`."""

    def _nearest(self, x: Array) -> Array:
        """Where a solve from any `x` starts; not finite if it cannot."""
        return self.retract(x, jnp.zeros_like(x))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise a `ValueError` that says what shapes there are, if this is not one."""
        return

    def _raise_index(self, x: Array, g: Array) -> Array:
        """The gradient in the manifold's own metric."""
        return g


@dataclasses.dataclass(frozen=True)
class Sphere(Manifold):
    r"""Arrays with $\lVert x \rVert_2 = 1$.

    Attributes:
        axis: If given, each vector along this axis has unit length, as spins do.
    """

    axis: int | tuple[int, ...] | None = None

    _BAD_START = "a vector of zeros has no direction"

    def retract(self, x: Array, v: Array) -> Array:
        return (x + v) / jnp.sqrt(self._dot(x + v, x + v))

    def project(self, x: Array, v: Array) -> Array:
        return v - self._dot(x, v) * x

    def _dot(self, a: Array, b: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(a) * b), self.axis, keepdims=True).astype(a.dtype)

    def _nearest(self, x: Array) -> Array:
        largest = jnp.max(jnp.abs(x), self.axis, keepdims=True)  # whose square may be out of range
        return super()._nearest(x / largest.astype(x.dtype))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not all(a in range(-len(shape), len(shape)) for a in axes):
            raise ValueError("an array that has this axis")


@dataclasses.dataclass(frozen=True)
class Stiefel(Manifold):
    """Matrices with orthonormal columns, $X^H X = I$. Square ones are rotations or reflections."""

    _BAD_START = "its columns are not linearly independent"

    def retract(self, x: Array, v: Array) -> Array:
        q, r = jnp.linalg.qr(x + v)
        return q * jnp.sign(jnp.diagonal(r, axis1=-2, axis2=-1))[..., None, :]

    def project(self, x: Array, v: Array) -> Array:
        return v - matmul(x, _hermitian(matmul(_adjoint(x), v)))

    def _nearest(self, x: Array) -> Array:
        u, s, vh = jnp.linalg.svd(x, full_matrices=False)
        independent = s[..., -1] > s[..., 0] * jnp.finfo(s.dtype).eps * x.shape[-2] ** 0.5 * 4
        return jnp.where(independent[..., None, None], matmul(u, vh), jnp.nan)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or not shape[-2] >= shape[-1] > 0:
            raise ValueError("a matrix with at least as many rows as columns, or a stack of them")


@dataclasses.dataclass(frozen=True)
class Grassmann(Stiefel):
    """Subspaces, held as orthonormal columns. The objective must depend on their span alone."""

    def project(self, x: Array, v: Array) -> Array:
        return v - matmul(x, matmul(_adjoint(x), v))


@dataclasses.dataclass(frozen=True)
class SPD(Manifold):
    """Symmetric, or Hermitian, positive definite matrices, in the affine-invariant metric."""

    _BAD_START = "it is not positive definite"

    def retract(self, x: Array, v: Array) -> Array:
        # This is ½ X + ½ (X + V) X⁻¹ (X + V), which is positive definite for every V.
        w = solve_triangular(jnp.linalg.cholesky(x), v, lower=True)
        return _hermitian(x + v + matmul(_adjoint(w), w) / 2)

    def project(self, x: Array, v: Array) -> Array:
        return _hermitian(v)

    def _raise_index(self, x: Array, g: Array) -> Array:
        return matmul(matmul(x, g), x)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-2] != shape[-1]:
            raise ValueError("a square matrix, or a stack of them")


def _adjoint(a: Array) -> Array:
    return jnp.conj(jnp.swapaxes(a, -1, -2))


def _hermitian(a: Array) -> Array:
    return (a + _adjoint(a)) / 2
