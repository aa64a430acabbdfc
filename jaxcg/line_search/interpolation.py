"""The next trial of a bracketing search."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first
from jaxcg.line_search.base import Point, is_finite

FEW_TRIALS = 3  # nearly every search ends within these; after them the safeguards act
# Shares of the bracket, from its low end:
_NEAREST, _FARTHEST = 1e-3, 0.99  # so that each trial narrows it
_BLIND = 0.1  # where there is nothing to interpolate, as beyond the edge of the domain
# Factors by which an extrapolation lengthens the last advance:
_LEAST_GROWTH = 1.01
_BOLDNESS = 100  # times the square of the trials so far, at most


def _cubic_minimiser(c2: Array, c3: Array) -> Array:
    """The local minimiser of `−t + c2 t² + c3 t³`, in the form that does not cancel or overflow."""
    unit = 1 / jnp.maximum(jnp.abs(c2), 1)
    c2, c3 = unit * c2, unit * c3
    root = jnp.sqrt(c2 * c2 + 3 * c3 * unit)
    return jnp.where(c2 >= 0, unit / (c2 + root), (root - c2) / (3 * c3))


def _minimisers(a: Point, b: Point, noise: Array) -> tuple[Array, Array]:
    """Where the cubic through both points, and the parabola without `b`'s slope, are lowest.

    Both are fractions of the way from `a` to `b`. When the two values differ by noise alone, the
    rise is taken from the slopes, which makes both the secant step.
    """
    width = b.step - a.step
    fall = -a.slope * width
    end = -b.slope / a.slope
    rise = jnp.where(jnp.abs(b.value - a.value) <= noise, (end - 1) / 2, (b.value - a.value) / fall)
    return _cubic_minimiser(3 * rise + 2 - end, end - 1 - 2 * rise), 1 / (2 * (rise + 1))


def interpolate(low: Point, high: Point, noise: Array, slow: Array, trials: Array) -> Array:
    """A trial inside the bracket; its middle if the bracket has been `slow` to shrink."""
    cubic, parabola = _minimisers(low, high, noise)
    # Against a steep wall the cubic stays far too near it (Moré and Thuente 1994, case 1).
    wall = (high.value > low.value + noise) & (parabola < cubic)
    fraction = first(
        (slow, 0.5),
        (wall, (cubic + parabola) / 2),
        (cubic > 0, cubic),
        (parabola > 0, parabola),
        default=_BLIND,
    )
    # With no decrease after several trials, the first may have been too long by many decades.
    # At the edge of the domain so deep a cut would be accepted, and the solve would crawl.
    most = jnp.where((low.step == 0) & (trials > FEW_TRIALS) & is_finite(high), _NEAREST, _FARTHEST)
    return low.step + jnp.clip(fraction, _NEAREST, most) * (high.step - low.step)


def extrapolate(previous: Point, low: Point, noise: Array, trials: Array) -> Array:
    """A trial beyond `low`, bolder with every trial that has failed to bracket a minimum."""
    cubic, _ = _minimisers(previous, low, noise)
    secant = previous.slope / (previous.slope - low.slope)
    count = trials.astype(low.step.dtype)
    most = _BOLDNESS * count * count
    factor = first((cubic > 1, cubic), (secant > 1, 2 * secant), default=most)
    least = jnp.where(trials >= FEW_TRIALS, count, _LEAST_GROWTH)
    return previous.step + jnp.clip(factor, least, most) * (low.step - previous.step)
