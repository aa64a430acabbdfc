"""Which leaves of `x0` are optimised."""

import math
import sys
from collections import OrderedDict, defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._vectors import Tree

NUMBER = int | float | complex | np.number


def children(node: Tree) -> tuple[list[Tree], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def is_leaf(node: Tree) -> bool:
    return jax.tree_util.all_leaves([node])


def which_vary(x0: Tree) -> list[bool]:
    """For each leaf, whether it is a variable. Raises if none is."""
    _refuse_shared_params(x0)
    leaves, numbers = jax.tree.leaves(x0), _which_are_numbers(x0)
    keyless = [flag and not _is_raw_key(leaf) for flag, leaf in zip(numbers, leaves, strict=True)]
    # What looks like a key is an array of integers after all, if there is nothing else to solve.
    for flags in keyless, numbers:
        if any(flag and math.prod(jnp.shape(a)) for flag, a in zip(flags, leaves, strict=True)):
            return flags
    raise ValueError(f"x0 holds no numbers to optimise; got {x0!r}.{_why_none_vary(x0)}")


def _refuse_shared_params(x0: Tree) -> None:
    """A pytree has a leaf for each use of a shared Param, and so would untie its layers."""

    def is_param(node: Any) -> bool:
        return _is_instance(node, "flax.nnx", "Param")

    first_uses: dict[int, Any] = {}
    for path, node in jax.tree.leaves_with_path(x0, is_leaf=is_param):
        if is_param(node) and (other := first_uses.setdefault(id(node), path)) != path:
            names = " and ".join(f"x0{jax.tree_util.keystr(use)}" for use in (other, path))
            raise ValueError(
                f"{names} are one nnx.Param, which a solve would untie. Optimise the state from "
                "nnx.split(model), and call nnx.merge in fun."
            )


def _which_are_numbers(
    node: Tree, floats: bool = True, integers: bool = True, python_numbers: bool = True
) -> list[bool]:
    """For each leaf, whether it is a number of a kind that counts in its place.

    Inside a user's own class an integer is taken for a setting, such as a size. Equinox and NNX
    have it as their own filters do: the first skips Python floats, the second all but Params.
    """
    if is_leaf(node):
        if isinstance(node, Array | np.ndarray | np.number):
            dtype = node.dtype
        elif isinstance(node, NUMBER) and python_numbers:
            dtype = np.dtype(type(node))
        else:
            return [False]
        inexact, whole = (jnp.issubdtype(dtype, kind) for kind in (jnp.inexact, jnp.integer))
        return [(floats and inexact) or (integers and whole)]
    if is_nnx(node):
        floats = _is_instance(node, "flax.nnx", "Param")
    integers = integers and _is_plain_container(node)
    python_numbers = python_numbers and not _is_instance(node, "equinox", "Module")
    return [
        flag
        for child in children(node)[0]
        for flag in _which_are_numbers(child, floats, integers, python_numbers)
    ]


def _is_plain_container(node: Any) -> bool:
    """A NamedTuple, like any other subclass that a user writes, is a class of the user's own."""
    return type(node) in (dict, list, tuple, OrderedDict, defaultdict)


def _is_instance(node: Any, module: str, name: str) -> bool:
    """`isinstance`, for a class of a library that only the user may have imported."""
    return isinstance(node, getattr(sys.modules.get(module), name, ()))


def is_nnx(node: Any) -> bool:
    return any(_is_instance(node, "flax.nnx", name) for name in ("Pytree", "Module", "Variable"))


def _is_raw_key(leaf: Any) -> bool:
    """Whether `leaf` has the type of `jax.random.PRNGKey`, or of a stack of such keys."""
    if not isinstance(leaf, Array | np.ndarray) or leaf.dtype != np.uint32:
        return False
    return leaf.shape[-1:] == jax.eval_shape(jax.random.PRNGKey, 0).shape


def _why_none_vary(x0: Tree) -> str:
    if any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(x0)):
        return " A jax.Ref is not optimised: pass its value, ref[...]."
    if any(map(is_nnx, jax.tree.leaves(x0, is_leaf=is_nnx))):
        return " Of NNX's variables, only an nnx.Param is optimised."
    return ""
