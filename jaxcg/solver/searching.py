"""Driving a line search, for the solver's pass and the optax link alike."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg._control import select
from jaxcg.line_search import base as searches
from jaxcg.line_search.base import LineSearch, Outcome, Search
from jaxcg.solver.state import Phase
from jaxcg.solver.trial import Trial


def needs_gradient(phase: Array, search: Search) -> Array:
    return search.has_slope | (phase != int(Phase.SEARCH))


def judge(
    line_search: LineSearch,
    phase: Array,
    search: Search,
    trial: Trial,
    overrule: Callable[[Search], Search] = lambda judged: judged,
) -> tuple[Array, Array, Search]:
    """Whether to take the trial; and if not, the phase and the search for the next evaluation.

    A search that ends badly names its best step, which is evaluated again and adopted.
    """
    search = search._replace(has_slope=jnp.asarray(trial.has_gradient))
    slope = jnp.where(trial.is_finite, trial.slope, jnp.nan)
    judged = overrule(searches.step(line_search, search, trial.value, slope))
    accepted = (phase == int(Phase.SEARCH)) & (judged.outcome == int(Outcome.ACCEPTED))
    ended = judged.outcome != int(Outcome.SEARCHING)

    # A step chosen by value alone may have no finite gradient; the fallback is a step of zero.
    adopting = phase == int(Phase.ADOPT)
    adopted = adopting & (trial.is_finite | (search.step == 0))
    following = select(adopting, search._replace(step=jnp.zeros_like(search.step)), judged)
    return accepted | adopted, jnp.where(ended, int(Phase.ADOPT), phase), following


def from_newton_step(search: Search, curvature: Array) -> Search:
    """Make the first trial `−g·d / d·Hd`, if that curvature is positive."""
    step = -search.origin.slope / curvature
    return search._replace(step=jnp.where(jnp.isfinite(step) & (step > 0), step, search.step))
