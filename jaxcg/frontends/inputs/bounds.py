"""Bounds as people write them."""

import itertools
import math
from collections.abc import Iterable, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import is_traced, leave_room
from jaxcg.frontends.inputs.variables import Variables, covering, filled, is_only
from jaxcg.spaces import Box, Flat, Space

_SPELLING = "bounds must be (lower, upper), a scipy.optimize.Bounds, or one (min, max) per variable"
_MOST_PAIRS = 10_000_000  # an iterator may have no end


class _Pairs(list[Any]):
    """Pairs that came one at a time, as from `zip`, and so are not two sides."""


def materialised(bounds: Any) -> Any:
    """`bounds` in a form that can be read more than once."""
    in_order = isinstance(bounds, Iterable) and not isinstance(bounds, str | Mapping | Set)
    if not in_order or isinstance(bounds, list | tuple) or hasattr(bounds, "shape"):
        return bounds
    entries = list(itertools.islice(bounds, _MOST_PAIRS + 1))
    if len(entries) > _MOST_PAIRS:
        raise ValueError(
            f"bounds may yield at most {_MOST_PAIRS:,} pairs. Pass (lower, upper) instead."
        )
    plain = all(isinstance(entry, list | tuple) for entry in entries)
    return _Pairs(entries) if plain and _are_pairs(entries) else entries


def read_bounds(bounds: Any, variables: Variables, x: list[Array]) -> Space:
    if any(map(jnp.iscomplexobj, x)):
        raise TypeError(
            "bounds cannot apply to complex leaves of x0, which have no order. Optimise the real "
            "and imaginary parts as separate real leaves."
        )
    lower, upper = _sides(bounds, variables, x)
    try:
        box = Box(variables.spread(lower, -math.inf), variables.spread(upper, math.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Each side of bounds must be None, or broadcast to x0 as an array or a prefix: {error}"
        ) from error
    _check_values(box)
    return Flat() if is_only(lower, -math.inf) and is_only(upper, math.inf) else box


def bounded_leaves(bounds: Any, variables: Variables, x: list[Array]) -> set[int]:
    """The positions of the leaves that may have a bound."""
    sides = (covering(side, variables.structure) for side in _sides(bounds, variables, x))
    return {
        i
        for i, (lower, upper) in enumerate(zip(*sides, strict=True))
        if not (is_only(lower, -math.inf) and is_only(upper, math.inf))
    }


def _sides(bounds: Any, variables: Variables, x: list[Array]) -> tuple[Any, Any]:
    """The lower and upper side."""
    shape = x[0].shape if variables.structure.num_nodes == 1 else None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if _length(bounds) is None:
        raise TypeError(f"{_SPELLING}; got {bounds!r}.")
    if len(bounds) == 1 and _length(bounds[0]) == 2:  # SciPy applies it to every variable
        return bounds[0][0], bounds[0][1]
    fits = shape is not None and len(bounds) == math.prod(shape) and _are_pairs(bounds)
    if shape is not None and fits and not _are_sides(bounds):
        return _unzip(bounds, 0, -math.inf, shape), _unzip(bounds, 1, math.inf, shape)
    if len(bounds) != 2 or isinstance(bounds, _Pairs):
        raise ValueError(f"{_SPELLING} of a flat x0; got {len(bounds)} entries.")
    return bounds[0], bounds[1]


def _are_sides(pairs: Any) -> bool:
    """Whether what looks like a pair per variable is `(lower, upper)` for two variables."""
    if len(pairs) != 2 or isinstance(pairs, _Pairs):
        return False
    if isinstance(pairs, tuple) and all(hasattr(side, "shape") for side in pairs):
        return True
    (a, b), (c, d) = pairs
    if not is_traced(a, b, c, d):
        as_sides, as_pairs = _known_box([a, b], [c, d]), _known_box([a, c], [b, d])
        if as_pairs is None or as_sides is None or as_sides == as_pairs:
            return as_pairs is None
    raise ValueError(
        "With two variables these bounds can be read in two ways. For (lower, upper), "
        f"write bounds=(jnp.array([{a}, {b}]), jnp.array([{c}, {d}])). For SciPy's "
        f"(min, max) pairs, write bounds=(jnp.array([{a}, {c}]), jnp.array([{b}, {d}])). "
        "In an array, write -jnp.inf or jnp.inf for None."
    )


def _known_box(lower: list[Any], upper: list[Any]) -> list[list[float]] | None:
    """The two sides as numbers, if they leave room."""
    box = np.array([filled(lower, -math.inf), filled(upper, math.inf)], float)
    return box.tolist() if np.all(leave_room(*box)) else None


def _length(value: Any) -> int | None:
    sized = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return len(value) if sized else None


def _are_pairs(bounds: Any) -> bool:
    if hasattr(bounds, "shape"):
        return bounds.shape[1:] == (2,)
    return all(_length(pair) == 2 and _length(pair[0]) is None for pair in bounds)


def _unzip(pairs: Any, side: int, missing: float, shape: tuple[int, ...]) -> Any:
    column = pairs[:, side] if hasattr(pairs, "shape") else [pair[side] for pair in pairs]
    column = filled(column, missing)
    return (jnp if is_traced(column) else np).asarray(column).reshape(shape)


def _check_values(box: Box) -> None:
    """Raise where the values are known; traced ones get a status instead."""
    valid = box.is_valid()
    if is_traced(valid) or valid:
        return
    if any(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(box)):
        raise ValueError("bounds hold NaN. For no bound, use None, -inf or inf.")
    raise ValueError("bounds leave no room: some lower > upper, lower = inf or upper = -inf.")
