"""Looking at compiled programs."""

import re

import jax


def kernels(function, *args):
    return jax.jit(function).lower(*args).compile().as_text().count(" fusion(")


def fusions(text):
    """Those of several operations, since only newer XLA wraps a lone one in a fusion."""
    return re.findall(r"%(?!wrapped_)\S+ = .* fusion\(.*", text)
