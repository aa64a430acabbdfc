"""A user's `args`, which must reach the function as they would in a direct call."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import is_traced
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged, lifted, stage
from jaxcg.frontends.inputs.leaves import children, is_leaf, is_nnx
from jaxcg.frontends.inputs.refs import with_refs_read

_FLOATS = np.float32, np.float64


def stage_with(args: Tree, x: Tree, function: Callable[[Tree, Tree], Any]) -> Staged:
    """Stage `x -> function(x, args)` so that other values in `args` need no new compile.

    To trace the numbers in `args` would change their arithmetic from Python's and NumPy's to JAX's.
    So the function gets them as they are, and what it makes of them is lifted out of its trace.
    """
    leaves = list(_leaves(args))
    try:
        staged = stage(lambda x: function(x, args), x)
    except (jax.errors.TracerArrayConversionError, AttributeError):
        if not any(type(leaf) is np.ndarray for leaf in leaves):
            raise
        staged = stage(lambda x: function(x, _mapped(_yielding, args)), x)
    staged = with_refs_read(staged, x)
    if all(map(is_traced, leaves)):
        return staged
    # A JAX scalar is read like a Python float, so that the two give one program.
    read = {id(a): _on_host(a) for a in leaves if _is_plain_scalar(a)}
    if read:
        constants = [read.get(id(a), a) for a in staged.constants]
        staged = stage(Staged(constants, staged.program).__call__, x)
    on_host = [read.get(id(a), a) for a in leaves]
    on_host = [a for a in on_host if not isinstance(a, Array | jax.Ref)]
    scalars = {complex(a) for a in on_host if isinstance(a, float | np.floating)}
    return lifted(staged, literals=bool(on_host), varying=scalars)


def _is_plain_scalar(leaf: Any) -> bool:
    is_concrete = isinstance(leaf, Array) and not is_traced(leaf)
    return is_concrete and leaf.shape == () and leaf.dtype in _FLOATS and not leaf.committed


def _on_host(scalar: Array) -> Any:
    value = jax.device_get(scalar)[()]
    return float(value) if scalar.weak_type else value


def for_one_call(args: Tree) -> Tree:
    """`args` with copies of its NNX objects, since calling a module may change its state."""
    return _mapped(lambda node: jax.tree.map(lambda a: a, node) if is_nnx(node) else node, args)


def _leaves(node: Tree) -> Iterator[Any]:
    if is_leaf(node):
        yield node
    else:
        for child in node.values() if type(node) is dict else children(node)[0]:
            yield from _leaves(child)


def _mapped(change: Callable[[Any], Any], node: Tree) -> Tree:
    """Unlike `jax.tree.map`, this keeps a dict's order, and every node in which nothing changes."""
    if is_leaf(node) or is_nnx(node):
        return change(node)
    old, structure = (list(node.values()), None) if type(node) is dict else children(node)
    new = [_mapped(change, child) for child in old]
    if all(a is b for a, b in zip(new, old, strict=True)):
        return node
    return dict(zip(node, new, strict=True)) if structure is None else structure.unflatten(new)


def _yielding(leaf: Any) -> Any:
    return leaf.view(_Yielding) if type(leaf) is np.ndarray else leaf


def _yielded(name: str) -> Callable[..., Any]:
    def method(self: np.ndarray, *args: Any, **keywords: Any) -> Any:
        if is_traced(args, keywords):
            return getattr(jnp.asarray(self), name)(*args, **keywords)
        return getattr(np.ndarray, name)(self, *args, **keywords)

    return method


class _Yielding(np.ndarray):
    """A NumPy array that leaves to JAX only what involves traced values, such as `a.dot(x)`."""

    __getitem__, dot, take, clip = map(_yielded, ["__getitem__", "dot", "take", "clip"])

    @property
    def at(self) -> Any:
        return jnp.asarray(self).at

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        # NumPy would make a subclass's sum an array with no axes, where its own is a scalar.
        return array.view(_Yielding) if array.ndim else np.asarray(array)[()]
