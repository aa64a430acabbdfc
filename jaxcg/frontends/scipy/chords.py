"""Slopes of chords from one point along each variable, with no call outside the bounds."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Terms(NamedTuple):
    """Of the cubic through four values, for each variable: how much they change over its step."""

    slope: np.ndarray  # as `Chords.central` gives it
    linear: np.ndarray
    bend: np.ndarray  # the second difference
    cubic: np.ndarray


@dataclasses.dataclass(frozen=True)
class Chords:
    f: Callable[[np.ndarray], float]
    x: np.ndarray
    value: float
    lower: np.ndarray
    upper: np.ndarray

    def value_at(self, point: np.ndarray) -> float:
        point = np.clip(point, self.lower, self.upper)  # against rounding
        return self.value if np.array_equal(point, self.x) else self.f(point)

    def outward(self, steps: np.ndarray) -> np.ndarray:
        """Away from zero, where domains often end; if a bound is in the way, into the most room."""
        x = self.x
        wanted, above, below = np.where(x < 0, -steps, steps), self.upper - x, self.lower - x
        roomier = np.where(above >= -below, np.minimum(steps, above), np.maximum(-steps, below))
        return np.where((below <= wanted) & (wanted <= above), wanted, roomier)

    def forward(self, steps: np.ndarray, which: np.ndarray) -> np.ndarray:
        return self._slopes(self.outward(steps), which)

    def central(self, steps: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes, and the sizes of the second differences."""
        a, b, _ = self._offsets(steps)
        return _parabola(a, b, self._slopes(a, which), self._slopes(b, which))

    def terms(self, steps: np.ndarray, which: np.ndarray) -> Terms:
        a, b, c = self._offsets(steps)
        first, second, third = (self._slopes(h, which) for h in (a, b, c))
        slope, bend = _parabola(a, b, first, second)
        with np.errstate(all="ignore"):
            cubic = ((first - second) / (a - b) - (second - third) / (b - c)) / (a - c)
            # With a·b·c in place of a³, noise counts about as much on one side as on both.
            return Terms(slope, np.abs(slope * a), bend, np.abs(cubic * a * b * c))

    def _offsets(self, steps: np.ndarray) -> list[np.ndarray]:
        """Three for each variable, as rounded. The first two are opposite, if both fit."""
        x, a = self.x, self.outward(steps)
        fits = (self.lower <= x - a) & (x - a <= self.upper)
        return [(x + h) - x for h in (a, np.where(fits, -a, a / 2), np.where(fits, a / 2, a / 4))]

    def _slopes(self, offsets: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Along `which` variables, and zero for the others."""
        ends, changes = self.x + offsets, np.zeros_like(self.x)
        for i in np.flatnonzero(which):
            point = self.x.copy()
            point[i] = ends[i]
            changes[i] = self.value_at(point) - self.value
        with np.errstate(all="ignore"):
            return np.where(which, changes / (ends - self.x), 0)


def _parabola(
    a: np.ndarray, b: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its slope and second difference, from two chords. At the domain's edge, one has to do."""
    with np.errstate(all="ignore"):
        bias = (first - second) * a / (a - b)
        one_sided = np.where(np.isfinite(first), first, second)
        return np.where(np.isfinite(bias), first - bias, one_sided), np.abs(2 * bias * a)
