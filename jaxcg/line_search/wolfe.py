"""Searches that bracket a minimum: Nocedal and Wright's algorithms 3.5 and 3.6 as one step.

Two departures, both for values that differ by rounding alone: sufficient decrease is judged by
Hager and Zhang's approximate condition, and the bracket is kept by the signs of the slopes.
"""

import abc
import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_number, is_traced, register_options, static
from jaxcg._control import select
from jaxcg.line_search.base import (
    LineSearch,
    Outcome,
    Point,
    Search,
    constant,
    decreases,
    end,
    flattens_toward_edge,
    is_finite,
    is_noise,
)
from jaxcg.line_search.interpolation import FEW_TRIALS, extrapolate, interpolate

_SLOW = 0.66  # a bracket that keeps more of its width is bisected, as in Moré and Thuente's search
_COLLAPSED = 0.75  # the power of ε at which a bracket is too narrow to tell its ends apart
# A value that still falls is taken to be unbounded after this many trials, which span 70 decades,
_FAR_TRIALS = 20
_FAR_STEP = 0.9  # or at this power of the largest number.


def _narrow(search: Search, trial: Point, lower: Array) -> Search:
    """Move one end of the bracket to `trial`, and name the next trial."""
    turned = trial.slope * jnp.sign(search.high.step - search.low.step) >= 0
    low = select(lower, trial, search.low)
    high = select(lower, select(turned, search.low, search.high), trial)
    width = jnp.abs(high.step - low.step)
    old_width = jnp.abs(search.high.step - search.low.step)
    slow = (width > _SLOW * old_width) & (search.trials > FEW_TRIALS)
    inside = interpolate(low, high, search.noise, slow, search.trials)
    beyond = extrapolate(search.low, low, search.noise, search.trials)
    return search._replace(low=low, high=high, step=jnp.where(width < jnp.inf, inside, beyond))


class _Bracketing(LineSearch):
    @abc.abstractmethod
    def _conditions(self, search: Search, trial: Point) -> tuple[Array, Array]:
        """Whether `trial` meets the decrease condition, and whether the curvature condition."""

    def _judge(self, search: Search, trial: Point) -> Search:
        sufficient, flat = self._conditions(search, trial)
        lower = is_finite(trial) & sufficient & (trial.value <= search.low.value + search.noise)
        search = _narrow(search, trial, lower)

        limits = jnp.finfo(trial.step.dtype)
        width = jnp.abs(search.high.step - search.low.step)
        collapsed = width <= float(limits.eps) ** _COLLAPSED * search.low.step
        far = (search.trials >= _FAR_TRIALS) | (search.step > float(limits.max) ** _FAR_STEP)
        # A first trial that was far too short also uses up trials, but the value then falls little.
        fallen = search.origin.value - trial.value > jnp.abs(search.origin.value) + search.noise
        endless = (width == jnp.inf) & far & fallen
        search = end(search, collapsed, Outcome.FAILED, search.best_step)
        search = end(search, endless, Outcome.UNBOUNDED, search.best_step)
        return end(search, lower & flat, Outcome.ACCEPTED, trial.step)


@dataclasses.dataclass(frozen=True)
class _WolfeConstants(_Bracketing):
    c1: float | Array = 1e-4
    c2: float | Array = 0.1
    _: dataclasses.KW_ONLY
    first_trial: str = static("same_curvature")
    max_trials: int = static(40)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("c1", self.c1, lambda v: 0 < v < 0.5, "between 0 and 1/2, and below c2")
        check_number("c2", self.c2, lambda v: 0 < v < 1, "between 0 and 1")
        if not is_traced(self.c1, self.c2) and self.c1 >= self.c2:
            raise ValueError(f"c1 must be below c2; got c1={self.c1} and c2={self.c2}.")


@register_options
@dataclasses.dataclass(frozen=True)
class StrongWolfe(_WolfeConstants):
    r"""The strong Wolfe search, by bracketing and safeguarded cubic interpolation.

    $$\phi(\alpha) \le \phi(0) + c_1 \alpha \phi'(0), \qquad |\phi'(\alpha)| \le c_2 |\phi'(0)|$$

    Args:
        c1: The share of the predicted decrease that a step must give.
        c2: How flat the slope must be. Smaller is nearer to an exact search.
        first_trial: `"same_curvature"`, `"same_decrease"`, `"cautious"` (the shorter of those two),
            `"same_length"` or `"one"`.
        max_trials: The search fails after this many trials.
    """

    def _conditions(self, search: Search, trial: Point) -> tuple[Array, Array]:
        flat = jnp.abs(trial.slope) <= -constant(self.c2, search) * search.origin.slope
        return decreases(search, trial, constant(self.c1, search)), flat


@register_options
@dataclasses.dataclass(frozen=True)
class InteriorWolfe(StrongWolfe):
    """The search of `"auto"`: strong Wolfe, but after a trial outside the domain it backtracks.

    The slope may flatten only at the very edge, where the next steps would have no room.
    """

    def _conditions(self, search: Search, trial: Point) -> tuple[Array, Array]:
        sufficient, flat = super()._conditions(search, trial)
        falling = (trial.slope < 0) & ~is_noise(search, trial.value, search.origin.value)
        return sufficient, flat | (flattens_toward_edge(search, trial) & falling)

    def _settles_for(self, search: Search, value: Array) -> Array:
        # A small gradient is enough where values are noise, but a far plateau has one too.
        decrease = constant(self.c1, search) * search.step * search.origin.slope
        return value <= search.ceiling + decrease


@register_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Backtracking(_Bracketing):
    """For the step of a trust region, which is never lengthened: sufficient decrease will do."""

    c1: float | Array = 1e-4
    max_trials: int = static(40)

    first_trial = "one"

    def _conditions(self, search: Search, trial: Point) -> tuple[Array, Array]:
        return decreases(search, trial, constant(self.c1, search)), jnp.asarray(True)


@register_options
@dataclasses.dataclass(frozen=True)
class Wolfe(_WolfeConstants):
    r"""The weak Wolfe search. It takes the same arguments as `StrongWolfe`.

    $$\phi(\alpha) \le \phi(0) + c_1 \alpha \phi'(0), \qquad \phi'(\alpha) \ge c_2 \phi'(0)$$
    """

    def _conditions(self, search: Search, trial: Point) -> tuple[Array, Array]:
        flat = trial.slope >= constant(self.c2, search) * search.origin.slope
        return decreases(search, trial, constant(self.c1, search)), flat


@register_options
@dataclasses.dataclass(frozen=True, kw_only=True)
class Exact(_Bracketing):
    r"""The minimiser along the direction, to half the digits of the working precision.

    The first trial is the Newton step $-g \cdot d / d \cdot H d$, with $H d$ from autodiff, so a
    quadratic takes one trial. That product counts in `nhev`.

    Args:
        max_trials: The search fails after this many trials.
    """

    max_trials: int = static(40)
    first_trial = "same_curvature"  # where the curvature is not positive
    _newton_first = True

    def _conditions(self, search: Search, trial: Point) -> tuple[Array, Array]:
        tolerance = float(jnp.finfo(trial.step.dtype).eps) ** 0.5
        flat = jnp.abs(trial.slope) <= -tolerance * search.origin.slope
        # Near a minimum the slope is too noisy to get that flat; the step is pinned down instead.
        narrow = jnp.abs(search.high.step - search.low.step) <= tolerance * trial.step
        pinned = narrow & (jnp.abs(trial.slope) <= -search.origin.slope / 2)
        return decreases(search, trial, constant(0, search)), flat | pinned
