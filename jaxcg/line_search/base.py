"""What all searches share. They see only `φ(α) = f(x + α d)` and its slope, one trial at a time."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_static_count, known_name
from jaxcg._control import first
from jaxcg.line_search.first_trial import FIRST_TRIALS

_LARGEST_NOISE = 1e-3  # of a typical value; about what ten-bit products leave
_UNEXPLAINED = 100  # times what the slopes explain, for a jump in value to be noise


class Outcome(enum.IntEnum):
    SEARCHING = 0
    ACCEPTED = 1
    FAILED = 2
    UNBOUNDED = 3


class Point(NamedTuple):
    step: Array
    value: Array
    slope: Array


class Search(NamedTuple):
    """One line search in progress."""

    step: Array  # the next trial; once the search has ended, the step to take
    outcome: Array
    trials: Array
    has_slope: Array  # whether the next trial includes the gradient
    origin: Point  # at step 0
    low: Point  # the best trial that gave sufficient decrease
    high: Point  # the other end of the bracket; its step is infinite until there is one
    best_step: Array  # where the lowest finite value was seen
    best_value: Array
    noise: Array  # values this close count as equal
    ceiling: Array  # no accepted value exceeds this
    seed: Array  # tells this search's random draws from those of the others


def begin(
    value: Array, slope: Array, step: Array, noise: Array, ceiling: Array, seed: Array
) -> Search:
    """A search from `φ(0) = value` and `φ′(0) = slope`, whose first trial is `step`."""
    zero = jnp.zeros_like(step)
    origin = Point(zero, value, slope)
    return Search(
        step=step,
        outcome=jnp.int32(Outcome.SEARCHING),
        trials=jnp.int32(0),
        has_slope=jnp.asarray(False),
        origin=origin,
        low=origin,
        high=origin._replace(step=zero + jnp.inf),
        best_step=zero,
        best_value=value,
        noise=noise,
        ceiling=ceiling,
        seed=seed,
    )


def aimed(search: Search, slope: Array, step: Array) -> Search:
    """A search that has yet to try anything, with another `φ′(0)` and first trial."""
    origin, low, high = (p._replace(slope=slope) for p in (search.origin, search.low, search.high))
    return search._replace(step=step, origin=origin, low=low, high=high)


def decreases(search: Search, trial: Point, c1: Array) -> Array:
    """Armijo's condition or, where values are noise, Hager and Zhang's approximation of it."""
    origin = search.origin
    exact = trial.value <= origin.value + c1 * trial.step * origin.slope
    approximate = (trial.slope <= (2 * c1 - 1) * origin.slope) & (trial.value <= search.ceiling)
    return jnp.where(is_noise(search, trial.value, origin.value), approximate, exact)


def is_noise(search: Search, value: Array, other: Array) -> Array:
    return jnp.abs(value - other) <= search.noise


def is_finite(trial: Point) -> Array:
    return jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)


def has_met_edge(search: Search) -> Array:
    """Whether the bracket ends outside the function's domain."""
    return ~is_finite(search.high)


def flattens_toward_edge(search: Search, point: Point) -> Array:
    """Whether the search has met the edge, and the slope at `point` is easing off.

    A minimum may then lie just inside, as for `x log x`. If it steepens, as for `log x`, none does.
    """
    return has_met_edge(search) & (point.slope > search.origin.slope)


def unexplained_jump(search: Search) -> Array:
    """The jump in value across a failed search's last bracket, if slopes cannot explain it."""
    low, high = search.low, search.high
    jump = jnp.abs(high.value - low.value)
    explained = jnp.abs(high.step - low.step) * jnp.maximum(abs(low.slope), abs(high.slope))
    return jnp.where(jump > _UNEXPLAINED * explained, jump, 0)


def observed_noise(search: Search, typical: Array) -> Array:
    """That jump, if it is small beside a `typical` value. A large one is a pole or a step."""
    jump = unexplained_jump(search)
    return jnp.where(jump < _LARGEST_NOISE * jnp.abs(typical), jump, 0)


def end(search: Search, condition: Array, outcome: Outcome, step: Array) -> Search:
    """End the search at `step` if the condition holds."""
    return search._replace(
        step=jnp.where(condition, step, search.step),
        outcome=jnp.where(condition, int(outcome), search.outcome),
    )


class LineSearch(abc.ABC):
    """The options of a search, and its one move: judge a trial and name the next."""

    first_trial: str
    max_trials: int
    _values_only: ClassVar[bool] = False
    _newton_first: ClassVar[bool] = False

    def __post_init__(self) -> None:
        known_name("first_trial", self.first_trial, FIRST_TRIALS)
        check_static_count("max_trials", self.max_trials, 1)

    @abc.abstractmethod
    def _judge(self, search: Search, trial: Point) -> Search:
        """Accept `trial`, fail, or set the next step."""

    def _settles_for(self, search: Search, value: Array) -> Array | bool:
        """Whether a trial with this value is taken if its gradient meets the solver's tolerance."""
        return False


def step(options: LineSearch, search: Search, value: Array, slope: Array) -> Search:
    """Take in `φ` and `φ′` at `search.step`. A search that fails ends at the best step it saw."""
    trial = Point(search.step, value, slope)
    best = is_finite(trial) & (value < search.best_value)
    # A step chosen by value alone can turn out to have no finite gradient.
    spoiled = ~is_finite(trial) & (trial.step == search.best_step)
    search = search._replace(
        trials=search.trials + 1,
        best_step=first((best, trial.step), (spoiled, 0), default=search.best_step),
        best_value=first((best, value), (spoiled, search.origin.value), default=search.best_value),
    )
    search = options._judge(search, trial)
    exhausted = (search.outcome == int(Outcome.SEARCHING)) & (search.trials >= options.max_trials)
    hopeless = ~(search.origin.slope < 0)
    search = end(search, exhausted | hopeless, Outcome.FAILED, search.best_step)
    return end(search, value == -jnp.inf, Outcome.UNBOUNDED, search.best_step)


def constant(value: Any, search: Search) -> Array:
    return jnp.asarray(value, search.step.dtype)
