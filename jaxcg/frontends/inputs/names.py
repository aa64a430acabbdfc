"""`fixed`, and `bounds` as a dict: options that name only some of the parameters."""

import difflib
import re
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import is_traced
from jaxcg._vectors import Tree
from jaxcg.frontends.inputs.variables import Variables, covering
from jaxcg.solver.parameters import name_of
from jaxcg.spaces import Box, Space

_MOST_LISTED = 20  # names, in an error


class _Leaves:
    """The variable leaves of `x0` by position, each with a value that names may change."""

    def __init__(self, option: str, variables: Variables, default: Any) -> None:
        self._option, self._structure = option, variables.structure
        paths = jax.tree.leaves_with_path(
            self._structure.unflatten(range(self._structure.num_leaves))
        )
        self._shapes = {slot.position: slot.shape for group in variables.groups for slot in group}
        self._names = {i: name_of(paths[i][0]) for i in sorted(self._shapes)}
        self._values: dict[int, Any] = dict.fromkeys(self._shapes, default)

    @property
    def tree(self) -> Tree:
        return self._structure.unflatten(map(self._values.get, range(self._structure.num_leaves)))

    def set(self, name: str, value: Any) -> None:
        """Of a leaf, of all the leaves under a key, or of one entry such as `w[3]`."""
        if found := [
            i for i, own in self._names.items() if re.match(rf"{re.escape(name)}(\Z|[.[])", own)
        ]:
            self._values.update(dict.fromkeys(found, value))
            return
        entry = re.fullmatch(r"(.*)\[(-?\d+(?:, *-?\d+)*)\]", name, re.DOTALL)
        for i, own in self._names.items():
            index, shape = tuple(map(int, entry[2].split(","))) if entry else (), self._shapes[i]
            fits = len(index) <= len(shape) and all(
                -n <= k < n for k, n in zip(index, shape, strict=False)
            )
            if entry and own == entry[1] and fits:
                is_named = np.zeros(shape, bool)
                is_named[index] = True
                where = jnp.where if is_traced(value, self._values[i]) else np.where
                self._values[i] = where(is_named, value, self._values[i])
                return
        names = list(self._names.values())
        hint = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, names, n=1))
        raise ValueError(
            f"{self._option} names {name!r}, which is no parameter of x0.{hint} It has: "
            f"{', '.join(names[:_MOST_LISTED])}{', ...' * (len(names) > _MOST_LISTED)}."
        )


def _named(given: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in given.items():
        name = (
            f"{prefix}.{key}".removeprefix(".")
            if isinstance(key, str)
            else f"{prefix or 'x'}[{key}]"
        )
        yield from _named(value, name) if isinstance(value, Mapping) else [(name, value)]


def as_sides(bounds: Any, variables: Variables) -> Any:
    """A dict of `(lower, upper)` by name as two sides like `x0`. Other bounds stay as they are."""
    if not isinstance(bounds, Mapping):
        return bounds
    missing = -np.inf, np.inf
    sides = [_Leaves("bounds", variables, end) for end in missing]
    for name, pair in _named(bounds):
        pair = (None, None) if pair is None else pair
        if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
            raise TypeError(f"The bounds of {name!r} must be (lower, upper); got {pair!r}.")
        for side, end, default in zip(sides, pair, missing, strict=True):
            side.set(name, default if end is None else end)
    return types.SimpleNamespace(lb=sides[0].tree, ub=sides[1].tree)


def read_fixed(fixed: Any, variables: Variables) -> Tree:
    """A pytree prefix of `x0` with booleans, or `None` if nothing is fixed."""
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if fixed is None or (isinstance(fixed, list | tuple | set | frozenset | Mapping) and not fixed):
        return None
    if isinstance(fixed, set | frozenset | type({}.keys())):
        fixed = list(fixed)
    if isinstance(fixed, list | tuple) and all(isinstance(name, str) for name in fixed):
        fixed = dict.fromkeys(fixed, True)
    if not all(getattr(a, "dtype", type(a)) in (bool, np.bool_) for a in jax.tree.leaves(fixed)):
        raise TypeError(
            f'fixed must hold names, such as ["width", "x[2]"], or be a pytree prefix of x0 with '
            f"booleans; got {fixed!r}."
        )
    if not isinstance(fixed, Mapping):
        return fixed
    leaves = _Leaves("fixed", variables, False)
    for name, flag in _named(fixed):
        leaves.set(name, flag)
    return leaves.tree


def fixed_leaves(fixed: Tree, variables: Variables) -> set[int]:
    """The positions of the leaves that may have a fixed entry."""
    flags = enumerate(covering(fixed, variables.structure))
    return {i for i, own in flags if is_traced(own) or np.any(own)}


def pinned(space: Space, fixed: Tree, variables: Variables, x: list[Array]) -> Box:
    """With equal bounds at `x` for the fixed variables, so that the solution moves with them."""
    if any(map(jnp.iscomplexobj, x)):
        raise TypeError(
            "fixed cannot be combined with complex leaves of x0. Pass what is fixed in args, or "
            "optimise the real and imaginary parts as separate real leaves."
        )
    try:
        flags = variables.spread(fixed, False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"fixed must broadcast to x0, as an array or a prefix: {error}") from error
    old = space.box or Box([-np.inf] * len(x), [np.inf] * len(x))

    def side(inside: Any, bounds: Tree) -> Tree:
        return jax.tree.map(
            lambda f, x, b: jnp.where(f != 0, jnp.where(inside(x, b), x, b), b), flags, x, bounds
        )

    box = Box(side(jnp.greater_equal, old.lower), side(jnp.less_equal, old.upper))
    if not (is_traced(valid := box.is_valid()) or valid):
        raise ValueError("A fixed parameter starts outside its bounds, or is not finite.")
    return box
