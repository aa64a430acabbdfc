"""Tracing, on any machine, the program that an accelerator gets."""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """jaxcg goes by the default backend, but JAX's cached traces do not, so they are dropped."""
    jax.clear_caches()
    try:
        with mock.patch("jax.default_backend", return_value="gpu"):
            yield
    finally:
        jax.clear_caches()
