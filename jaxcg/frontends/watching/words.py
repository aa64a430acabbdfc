"""64-bit numbers on their way to the host, as 32-bit words.

`with jax.enable_x64()` holds for one thread. JAX may run a host call on another, and there it would
round the call's arguments to 32 bits.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._checks import static

T = TypeVar("T")

_WIDE = tuple(map(np.dtype, ["float64", "int64", "uint64", "complex128"]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Words:
    bits: Any
    dtype: np.dtype = static()


def split(tree: T) -> T:
    def in_words(leaf: Any) -> Any:
        if (dtype := jax.typeof(leaf).dtype) not in _WIDE:
            return leaf
        real = jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf
        return _Words(lax.bitcast_convert_type(real, np.uint32), dtype)

    return jax.tree.map(in_words, tree)


def joined(tree: T) -> T:
    """The inverse of `split`, on the host."""

    def whole(node: Any) -> Any:
        if not isinstance(node, _Words):
            return node
        shape = node.bits.shape[: -2 if node.dtype.kind == "c" else -1]
        return np.asarray(node.bits).ravel().view(node.dtype).reshape(shape)

    return jax.tree.map(whole, tree, is_leaf=lambda node: isinstance(node, _Words))
