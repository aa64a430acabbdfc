"""Looking at compiled programs."""

import re

import jax


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")


def kernels_of_several_operations(function, *args):
    """Newer XLA wraps each lone operation in a fusion, and older XLA shows it bare."""
    text = jax.jit(function).lower(*args).compile().as_text()
    return len(re.findall(r"%(?!wrapped_)\S+ = .* fusion\(", text))
