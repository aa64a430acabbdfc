"""Looking at compiled programs."""

import contextlib
from unittest import mock

import jax


@contextlib.contextmanager
def as_on_an_accelerator():
    jax.clear_caches()
    with mock.patch("jax.default_backend", return_value="gpu"):
        yield
    jax.clear_caches()


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")
