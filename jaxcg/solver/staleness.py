"""The restart of `beta="auto"` for a direction that was built on another quadratic.

After steps on which the function was not quadratic, CG converges only linearly even where it is.
Successive gradients stay orthogonal, so Powell's test does not notice. The values do: a direction
is stale once a step gains far less than the worst misfit of a parabola to any line since the last
restart. A quadratic has no misfit, so linear CG is never interrupted.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg.line_search.base import Search
from jaxcg.solver.direction import Heading


def is_stale(search: Search, step: Array, worst_misfit: Array) -> Array:
    return -step * search.origin.slope < 0.03 * worst_misfit


def remember(search: Search, worst_misfit: Array) -> Search:
    """Checkpoints fix the state's layout, so it is kept as the origin's step, which is not read."""
    return search._replace(origin=search.origin._replace(step=worst_misfit))


def recall(search: Search, heading: Heading) -> Array:
    return jnp.where(heading.age > 0, search.origin.step, 0)
