"""Where a search tries first."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Line(NamedTuple):
    """A direction `d`, multiplied by `scale`: a step `a` along it is `α = a · scale`."""

    slope: Array
    dd: Array
    scale: Array


class LastStep(NamedTuple):
    """The previous search, in terms that do not depend on the length of its direction."""

    length: Array
    decrease: Array  # as the slope predicted it
    curvature: Array

    @classmethod
    def along(cls, line: Line, step: Array, final_slope: Array) -> "LastStep":
        norm = jnp.sqrt(line.dd)
        length = step * norm
        summary = length, -step * line.slope, (final_slope - line.slope) / norm / length
        return cls(*(jnp.where(jnp.isfinite(entry), entry, 0) for entry in summary))


def _one(line: Line, last: LastStep) -> Array:
    return 1 / line.scale


def _same_length(line: Line, last: LastStep) -> Array:
    return last.length / jnp.sqrt(line.dd)


def _same_decrease(line: Line, last: LastStep) -> Array:
    return -last.decrease / line.slope


def _same_curvature(line: Line, last: LastStep) -> Array:
    return -line.slope / line.dd / last.curvature


def _cautious(line: Line, last: LastStep) -> Array:
    return jnp.minimum(_same_curvature(line, last), _same_decrease(line, last))


FIRST_TRIALS: Mapping[str, Callable[[Line, LastStep], Array]] = {
    "one": _one,
    "same_length": _same_length,
    "same_decrease": _same_decrease,
    "same_curvature": _same_curvature,
    "cautious": _cautious,
}


def first_trial(strategy: str, line: Line, last: LastStep) -> Array:
    """The strategy's step or, where it has nothing to go on, a step of unit length."""
    step = FIRST_TRIALS[strategy.lower()](line, last)
    unit = 1 / jnp.sqrt(jnp.where(line.dd > 0, line.dd, 1))
    return jnp.where(jnp.isfinite(step) & (step > 0), step, unit)
