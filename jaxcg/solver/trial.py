"""The one place where the objective is evaluated, and the sums that every pass needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, when
from jaxcg._staging import Staged, stage
from jaxcg._vectors import Operator, Tree
from jaxcg.solver.state import Control, Phase, Problem, State


class Reading(NamedTuple):
    """The scalars measured at a trial. With bounds, `g` is the projected gradient."""

    value: Array
    slope: Array  # along the path that the search follows
    g_sum: Array  # Σ|g|; not finite if any entry of the gradient is not
    x_sum: Array  # Σ|x|
    excess: Array  # positive if the gradient's norm is above the threshold
    clipped: Array  # positive if the path has met a bound
    has_gradient: Array | bool

    @property
    def passed(self) -> Array:
        return (self.excess <= 0) & self.has_gradient

    @property
    def bent(self) -> Array:
        return self.clipped > 0


class Trial(NamedTuple):
    x: Tree
    g: Tree
    aux: Any


def evaluate(problem: Problem, state: State) -> tuple[Trial, Reading]:
    """Evaluate the point that the state asks for."""
    dtype, box, d = problem.dtype, problem.box, state.direction.d
    x = vectors.advance(state.x, state.control.search.step, d)
    # Fused into its consumers, x could be rounded differently in each.
    x = lax.optimization_barrier(x if box is None else box.clip(x))
    (value, g, aux), has_gradient = _call(problem, state, x)

    threshold = state.control.watch.threshold

    def terms(x: Array, g: Array, d: Array, tangent: Array, projected: Array) -> list[Array]:
        excess = _excess(projected, threshold, problem.norm)
        clipped = [] if box is None else [jnp.abs(d - tangent)]
        return [vectors.inner(g, tangent), jnp.abs(projected), jnp.abs(x), excess, *clipped]

    on_path = (d, g) if box is None else (box.tangent(x, d), box.project(x, g))
    slope, g_sum, x_sum, excess, *rest = vectors.totals(terms, x, g, d, *on_path, dtype=dtype)
    clipped = rest[0] if rest else jnp.zeros((), dtype)
    excess = excess if problem.norm == jnp.inf else excess - 1
    reading = Reading(value.astype(dtype), slope, g_sum, x_sum, excess, clipped, has_gradient)
    return Trial(x, g, aux), reading


def _call(problem: Problem, state: State, x: Tree) -> tuple[tuple[Array, Tree, Any], Array | bool]:
    value_only = problem.value_only
    if value_only is None:
        return problem.objective(x), True
    needed = state.control.search.has_slope | ~state.control.is_in(Phase.SEARCH)
    blank = state.fun, optax.tree.zeros_like(state.jac), state.aux
    output = lax.cond(
        needed,
        lambda: like(problem.objective(x), blank),
        lambda: like((value_only(x), *blank[1:]), blank),
    )
    return output, needed


def _excess(g: Array, threshold: Array, order: float) -> Array:
    """Terms of a sum, since across devices a maximum would need an all-reduce of its own."""
    limit = threshold.astype(g.real.dtype)
    if order != jnp.inf:
        return (jnp.abs(g) / jnp.maximum(limit, jnp.finfo(limit.dtype).tiny)) ** order
    return jnp.where(jnp.abs(g) <= limit, 0, jnp.ones_like(limit))


def stage_curvature(gradient: Operator, x: Tree, dtype: jnp.dtype) -> Staged:
    """`x, d -> d·Hd`."""

    def curvature(x: Tree, d: Tree) -> Array:
        hd = jax.grad(lambda x: vectors.dot(gradient(x), d, dtype))(x)
        return vectors.dot(optax.tree.conj(hd), d, dtype)

    return stage(curvature, x, jax.tree.map(vectors.widen, x))


def newton_step(curvature: Array, slope: Array, fallback: Array) -> Array:
    """`−g·d / d·Hd`, wherever that curvature is positive."""
    step = -slope / curvature
    return jnp.where(jnp.isfinite(step) & (step > 0), step, fallback)


def newton_first(problem: Problem, state: State, active: Array) -> Control:
    """Make a new search's first trial the Newton step."""

    def aim(control: Control) -> Control:
        search = control.search
        assert problem.curvature is not None
        curvature = problem.curvature(state.x, state.direction.d)
        step = newton_step(curvature, search.origin.slope, search.step)
        return control._replace(
            search=search._replace(step=step), nfev=control.nfev + 1, njev=control.njev + 1
        )

    control = state.control
    wanted = active & control.is_in(Phase.SEARCH) & (control.search.trials == 0)
    if problem.criteria.maxfev is not None:
        wanted &= control.nfev + 2 < problem.criteria.maxfev
    return when(wanted, aim, control)
