"""Gradients from values: forward differences on the way, and central ones near a minimum.

A forward difference is off by half its step times the curvature, which near a minimum is as much as
the gradient itself. So nothing is concluded from one. The steps are measured at the start, at the
switch, and at each point that is to be judged, since the noise changes from place to place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcg._precision import epsilon
from jaxcg.frontends.scipy import steps
from jaxcg.frontends.scipy.chords import Chords

_NEAR = 1e3  # forward steps: over a shorter move, their error is a thousandth of what they show
_FIRST_CENTRAL = 1e-6  # of a variable, or of 1 at zero: where the search for its step begins
_CLEAR = 30  # times the shortest step that changes the value, since `fun` may round its argument


class Errors(NamedTuple):
    """What noise does to the value, and to the worst entry of the gradient."""

    value: float
    gradient: float


class _Tuning(NamedTuple):
    x: np.ndarray
    forward: np.ndarray
    central: np.ndarray

    def moved_to(self, x: np.ndarray) -> "_Tuning":
        """A variable's range is at least as long as its move, whatever was measured before it."""
        least = np.maximum(steps.EPS**0.5 * np.abs(x - self.x), steps.shortest(x))
        return _Tuning(x, np.maximum(self.forward, least), np.maximum(self.central, least))


class Differences:
    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        absolute: np.ndarray | None,
        relative: np.ndarray | None,
        is_central: bool,
    ) -> None:
        self.lower, self.upper, self.absolute, self.relative = lower, upper, absolute, relative
        self.is_central = is_central
        self.is_fixed = lower == upper
        self.errors = Errors(0, 0)  # known once the steps have been measured
        self.is_on_a_kink = False  # where they were last measured
        self._tuning: _Tuning | None = None
        self._is_due = is_central or (absolute is None and relative is None)
        self._retuned_at: np.ndarray | None = None

    def suit(self, x: np.ndarray) -> bool:
        """Whether the differences are central, with steps that were chosen at `x`."""
        return self._retuned_at is not None and np.array_equal(x, self._retuned_at, equal_nan=True)

    def retune(self, x: np.ndarray) -> None:
        """From the next gradient on, which is at `x` and chooses the steps, they are central."""
        self.is_central, self._is_due, self._retuned_at = True, True, x

    def is_near(self, x: np.ndarray, move: np.ndarray, precision: np.dtype) -> bool:
        """Whether the move is too short for forward differences to guide."""
        move = np.clip(move, self.lower - x, self.upper - x)
        return bool(np.all(np.abs(move) <= _NEAR * self._steps(x, precision).forward))

    def gradient(
        self,
        f: Callable[[np.ndarray], float],
        x: np.ndarray,
        value: float,
        precision: np.dtype,
        is_allowed: Callable[[np.ndarray], bool] | None,
    ) -> np.ndarray:
        chords, free = Chords(f, x, value, self.lower, self.upper), ~self.is_fixed
        if is_allowed is not None:
            chords = steps.kept_feasible(chords, is_allowed)
        if self._is_due and free.any():
            return self._tuned_gradient(chords, precision)
        _, forward, central = self._steps(x, precision)
        if not self.is_central:
            return chords.forward(forward, free)
        return chords.central(central, free)[0]

    def jacobian(self, c: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """The rows share their steps, which are measured on a sum of them, and their calls."""
        known: dict[bytes, np.ndarray] = {}

        def shared(x: np.ndarray) -> np.ndarray:
            if (key := x.tobytes()) not in known:
                known[key] = c(x)
            return known[key]

        def chords(f: Callable[[np.ndarray], float]) -> Chords:
            return Chords(f, x, f(x), self.lower, self.upper)

        rows, free, precision = range(len(shared(x))), ~self.is_fixed, np.dtype(float)
        if free.any():
            self._tuned_gradient(chords(lambda x: np.sum(shared(x) / np.add(rows, 1.5))), precision)
        central = self._steps(x, precision).central
        slopes = [chords(lambda x, i=i: shared(x)[i]).central(central, free)[0] for i in rows]
        return np.reshape(slopes, (len(rows), len(x)))

    def _steps(self, x: np.ndarray, precision: np.dtype) -> _Tuning:
        """Those that were measured; until then the user's, or a guess where rounding loses them."""
        if self._tuning is not None:
            return self._tuning.moved_to(x)
        size = np.where(x == 0, 1, np.abs(x))
        forward = guess = np.maximum(epsilon(precision) ** 0.5 * size, steps.shortest(x))
        if self.absolute is not None:
            forward = self.absolute
        elif self.relative is not None:
            forward = self.relative * np.abs(x)
        forward = np.where(np.abs(x) + forward > np.abs(x), forward, guess)
        return _Tuning(x, forward, np.maximum(_FIRST_CENTRAL * size, steps.shortest(x)))

    def _tuned_gradient(self, chords: Chords, precision: np.dtype) -> np.ndarray:
        """Measure the noise, and with it the steps. The central gradient comes with them."""
        x, free, eps = chords.x, ~self.is_fixed, epsilon(precision)
        _, forward, central = self._steps(x, precision)
        effective = steps.shortest_effective(chords, free, thorough=self.is_central)
        noise = max(steps.noise_along(chords, effective), eps * abs(chords.value) / 2, steps.TINY)
        clear = np.where(effective > steps.first_probe(x), _CLEAR * effective, 0)
        guess = central * (noise / max(self.errors.value, noise)) ** 0.5
        guess = np.maximum(guess, np.maximum(np.minimum(forward, central), clear))
        fit = steps.fitted(chords, noise, guess, effective, free)
        self.is_on_a_kink = self.is_central and steps.spans_a_kink(chords, noise, fit)
        if self._tuning is None:
            # From a value of zero the noise will grow, as the value falls.
            forward = np.where(
                effective > 0, fit.forward(max(noise, eps * fit.descent(noise))), forward
            )
        # At a minimum of zero the noise vanishes, but the certifier takes gradients further off.
        # So central steps stay as long as the forward ones, unless those have proved too long.
        forward = np.minimum(np.maximum(forward, clear), fit.steps)
        central = np.maximum(fit.central(noise), forward)
        self._tuning = _Tuning(x, forward, central)
        self._is_due, self.errors = False, Errors(noise, noise / central[free].min())
        return fit.slope
