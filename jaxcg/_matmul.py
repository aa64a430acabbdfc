"""The precision of matrix products in the user's functions."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision_by_default() -> Iterator[None]:
    """A GPU multiplies float32 matrices with ten bits unless told, and no search survives that."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
