"""Bounds as people write them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import is_traced
from jaxcg._minimize.variables import Variables
from jaxcg.solver.bounds import Box

_SPELLING = "bounds must be (lower, upper), a scipy.optimize.Bounds, or one (min, max) per variable"


def read_bounds(bounds: Any, variables: Variables, x: list[Array]) -> Box:
    if any(map(jnp.iscomplexobj, x)):
        raise TypeError(
            "bounds cannot apply to complex leaves of x0, which have no order. Optimise the real "
            "and imaginary parts as separate real leaves."
        )
    lower, upper = _sides(bounds, x[0].shape if variables.structure.num_nodes == 1 else None)
    try:
        box = Box(variables.spread(lower, -math.inf), variables.spread(upper, math.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Each side of bounds must be None, or broadcast to x0 as an array or a prefix: {error}"
        ) from error
    _check_values(box)
    return box


def _sides(bounds: Any, shape: tuple[int, ...] | None) -> tuple[Any, Any]:
    """The lower and upper side. `shape` is that of `x0`, if it is a single array."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if _length(bounds) is None:
        raise TypeError(f"{_SPELLING}; got {bounds!r}.")
    if shape is not None and len(bounds) == math.prod(shape) and _are_pairs(bounds):
        if len(bounds) != 2:
            return _unzip(bounds, 0, -math.inf, shape), _unzip(bounds, 1, math.inf, shape)
        if not (isinstance(bounds, tuple) and all(hasattr(side, "shape") for side in bounds)):
            (a, b), (c, d) = bounds
            raise ValueError(
                "With two variables these bounds can be read in two ways. For (lower, upper), "
                f"write bounds=(jnp.array([{a}, {b}]), jnp.array([{c}, {d}])). For SciPy's "
                f"(min, max) pairs, write bounds=(jnp.array([{a}, {c}]), jnp.array([{b}, {d}])). "
                "In an array, write -jnp.inf or jnp.inf for None."
            )
    if len(bounds) != 2:
        raise ValueError(f"{_SPELLING} of a flat x0; got {len(bounds)} entries.")
    return bounds[0], bounds[1]


def _length(value: Any) -> int | None:
    sized = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return len(value) if sized else None


def _are_pairs(bounds: Any) -> bool:
    if hasattr(bounds, "shape"):
        return bounds.shape[1:] == (2,)
    return all(_length(pair) == 2 and _length(pair[0]) is None for pair in bounds)


def _unzip(pairs: Any, side: int, missing: float, shape: tuple[int, ...]) -> Any:
    if hasattr(pairs, "shape"):
        return pairs[:, side].reshape(shape)
    column = [missing if pair[side] is None else pair[side] for pair in pairs]
    return (jnp if is_traced(column) else np).asarray(column).reshape(shape)


def _check_values(box: Box) -> None:
    """Raise where the values are known; traced ones get a status instead."""
    valid = box.is_valid()
    if is_traced(valid) or valid:
        return
    if any(jnp.isnan(leaf).any() for leaf in [*box.lower, *box.upper]):
        raise ValueError("bounds hold NaN. For no bound, use None, -inf or inf.")
    raise ValueError("bounds leave no room: some lower > upper, lower = inf or upper = -inf.")
