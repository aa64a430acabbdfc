"""The step for each variable, from what the function does along it, whatever its units or origin.

A step is too short if noise hides its second difference, and too long if its cubic term shows above
the noise. The first rule is after Gill, Murray, Saunders and Wright (1983).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcg.frontends.scipy.chords import Chords

EPS, TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)
# These were set on scaled, shifted and noisy valleys, and on fits in raw units.
_BEND = 1e4  # times the noise: a second difference that will do
_CUBIC = 5  # times the noise, which alone can make the cubic term three times itself
_SLIGHT = 1e-6  # of the second difference: a cubic term that does no harm, however little the noise
_LOST = 100  # times the noise: a change that is too small to give a slope
_OFF = 3  # a step that is too short by less than this factor is kept
_GROWTH = 30  # the most in one try: it takes a second difference from the noise towards _BEND
_LONGEST = 0.1  # of a variable or 1. It only ends the search along a variable that does little.
_FARTHEST = 1e12  # the same for a variable that has given no hint of its units
_MOST_TRIES = 12  # enough for a step to grow by 1e17
# For the noise: uneven, so that rounding errors do not line up, and five more than a cubic needs.
_SPACING = np.array([0, 11, 19, 33, 41, 57, 64, 76, 83])
_WIDENINGS = (0.1, 1, 10)  # of that line, for a value that is too coarse to change along it


class Fit(NamedTuple):
    """For each variable, a step that is not too long, and what the function does over it."""

    steps: np.ndarray
    slope: np.ndarray
    bend: np.ndarray

    def forward(self, noise: float) -> np.ndarray:
        """The steps at which the bias of a forward difference equals its noise."""
        return self._with_bend(4 * noise)

    def central(self, noise: float) -> np.ndarray:
        return self._with_bend(_BEND * noise)

    def descent(self, noise: float) -> float:
        """The most that one variable can lower the value, among those whose curvature shows."""
        curved = self.bend > _GROWTH * noise
        linear = (self.slope * self.steps)[curved]
        return float(np.max(linear * (linear / self.bend[curved]) / 2, initial=0))

    def _with_bend(self, bend: float) -> np.ndarray:
        return self.steps * np.sqrt(bend / np.fmax(self.bend, bend))


def shortest(x: np.ndarray) -> np.ndarray:
    """Some tens of roundings, so that a quarter of the step is still a step."""
    return np.maximum(32 * EPS * np.abs(x), TINY**0.5)


def first_probe(x: np.ndarray) -> np.ndarray:
    """Short beside any range that is likely, even at zero, where every step is a step."""
    return np.where(x == 0, EPS, shortest(x))


def kept_feasible(chords: Chords, is_allowed: Callable[[np.ndarray], bool]) -> Chords:
    """`chords`, with bounds that make a difference one-sided where it would be infeasible."""
    x, lower, upper = chords.x, chords.lower.copy(), chords.upper.copy()
    for i, longest in enumerate(_longest(x)):
        for reach in longest / _GROWTH ** np.arange(_MOST_TRIES, dtype=float):
            ends = np.clip(x[i] + np.array([-reach, reach]), lower[i], upper[i])
            is_open = np.array([is_allowed(np.r_[x[:i], end, x[i + 1 :]]) for end in ends])
            if is_open.all():
                break
            if np.any(is_open & (ends != x[i])):
                lower[i], upper[i] = np.where(is_open, ends, x[i])
                break
    return dataclasses.replace(chords, lower=lower, upper=upper)


def shortest_effective(chords: Chords, which: np.ndarray, thorough: bool) -> np.ndarray:
    """About the shortest steps that change the value. Zero where none does."""
    x = chords.x
    steps, found = first_probe(x), np.zeros_like(x)
    limit = np.where(thorough & (x == 0), _FARTHEST, _longest(x))
    limit = np.minimum(limit, chords.upper - chords.lower)
    while which.any():
        slopes = chords.forward(steps, which)
        found = np.where((slopes != 0) & np.isfinite(slopes), steps, found)
        which = which & (slopes == 0) & (steps < limit)
        steps = np.minimum(_GROWTH * steps, limit)
    return found


def noise_along(chords: Chords, steps: np.ndarray) -> float:
    """How far values along a short line scatter about a cubic, after Moré and Wild (2011)."""
    x, changes = chords.x, np.zeros(len(_SPACING))
    for widening in _WIDENINGS:
        unit = chords.outward(widening * _SPACING[-1] * steps) / _SPACING[-1]
        # Whole roundings keep the points on the line. Rounding them would pass for noise in `fun`.
        unit -= np.fmod(unit, np.spacing(x))
        changes = np.array([chords.value_at(x + t * unit) - chords.value for t in _SPACING])
        if not np.isfinite(changes).all():
            return 0
        if len(set(changes)) > len(changes) / 2:
            break
    cubic = np.polynomial.Polynomial.fit(_SPACING, changes, 3)
    return float(np.abs(changes - cubic(_SPACING)).max())


def fitted(
    chords: Chords, noise: float, guess: np.ndarray, effective: np.ndarray, which: np.ndarray
) -> Fit:
    """Search from `guess`, at three calls a try for each variable that is not yet suited."""
    steps, least = guess, shortest(chords.x)
    # A variable that changes nothing keeps its step, for when it does.
    usual = np.where(effective > 0, np.maximum(_longest(chords.x), _BEND * effective), steps)
    limit = np.where(effective > 0, np.maximum(usual, _FARTHEST), steps)
    limit = np.minimum(limit, chords.upper - chords.lower)
    # Along a straight line, this change gives a slope with over half of the value's digits.
    ample = (_BEND * noise) ** 0.5 * max(_BEND * noise, abs(chords.value)) ** 0.5
    fit, has_fit = Fit(steps, *np.zeros((2, len(steps)))), np.zeros_like(which)
    for _ in range(_MOST_TRIES):
        slope, linear, bend, cubic = chords.terms(steps, which)
        with np.errstate(all="ignore"):
            # Around a value of zero, the others have more rounding than it has.
            excess = cubic / np.maximum(_CUBIC * np.fmax(noise, EPS * linear), _SLIGHT * bend)
            is_finite = np.isfinite(excess)
            too_long = np.where(is_finite, excess > 1, ~(linear < ample)) & (steps > least)
            shorter = steps * np.where(is_finite, (2 * excess) ** (-1 / 3), 1 / _GROWTH)
            growth = np.minimum(np.sqrt(_BEND * noise / bend), ample / linear)
            longer = np.minimum(steps * np.minimum(growth, _GROWTH), limit)
        # A variable whose effect is still lost in the noise may be in far larger units.
        longer = np.where(linear + bend < _LOST * noise, longer, np.minimum(longer, usual))
        fit = Fit(*np.where(which & ~(too_long & has_fit), (steps, slope, bend), fit))
        has_fit = has_fit | (which & ~too_long)
        # Growth stops halfway back to a step that was too long, so the search cannot cycle.
        limit = np.where(too_long, np.minimum(limit, np.sqrt(shorter) * np.sqrt(steps)), limit)
        which = which & (too_long | (longer > _OFF * steps))
        steps = np.where(which, np.where(too_long, np.maximum(shorter, least), longer), steps)
        if not which.any():
            break
    return fit


def spans_a_kink(chords: Chords, noise: float, fit: Fit) -> bool:
    """Whether a second difference grows as its step does, where a smooth one grows as the square.

    On a kink every step is too long until noise hides it, and the slope that is left says nothing.
    """
    lost, near, far = _LOST * noise, _GROWTH * fit.steps, 10 * _GROWTH * fit.steps
    which = (np.abs(fit.slope) * fit.steps + fit.bend < lost) & (far <= _longest(chords.x))
    which &= chords.lower < chords.upper
    small = chords.central(near, which)[1]
    large = chords.central(far, which & (small > 0) & (small < _GROWTH * lost))[1]
    return bool(np.any((large > lost) & (5 * small < large) & (large < 20 * small)))  # ten, or near


def _longest(x: np.ndarray) -> np.ndarray:
    return _LONGEST * np.maximum(np.abs(x), 1)
