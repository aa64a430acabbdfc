"""Looking at compiled programs."""

import jax


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")
