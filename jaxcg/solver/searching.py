"""Driving a line search, for the solver's pass and the optax link alike."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select
from jaxcg._vectors import Tree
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
    judged = searches.step(line_search, search, trial.value, slope)
    if trial.longest is not None:  # a search that would go further settles for the longest step
        further = (judged.outcome == int(Outcome.SEARCHING)) & (judged.step > search.step)
        at_most = further & (search.step >= trial.longest)
        judged = searches.end(judged, at_most, Outcome.ACCEPTED, search.step)
    judged = overrule(judged)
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


def longest_step(max_step: Array | None, d: Tree, dtype: jnp.dtype) -> Array | None:
    """Along `d`, if no variable is to move further than `max_step`."""
    return None if max_step is None else max_step / vectors.norm(d, jnp.inf, dtype)


def shortened(search: Search, longest: Array | None) -> Search:
    if longest is None:
        return search
    return search._replace(step=jnp.where(search.step > longest, longest, search.step))
