"""The one place where the objective is evaluated, and the sums that every pass needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, when
from jaxcg._vectors import Tree
from jaxcg.solver.state import Phase, Problem, State, in_phase


class Trial(NamedTuple):
    x: Tree
    value: Array
    g: Tree
    aux: Any
    slope: Array  # along the path that the search follows
    magnitude: Array  # of the projected gradient; not finite if any entry of `g` is not
    passed: Array  # whether that gradient is within the threshold
    bent: Array  # whether the path has met a bound


def evaluate(problem: Problem, state: State) -> tuple[Trial, State]:
    """The trial that the state asks for, and the state with the evaluation counted."""
    dtype, box, d = problem.dtype, problem.box, state.direction.d
    x = vectors.advance(state.x, state.search.step, d)
    # Fused into its consumers, x could be rounded differently in each.
    x = lax.optimization_barrier(x if box is None else box.clip(x))
    (value, g, aux), has_gradient = _call(problem, state, x)

    tangent = d if box is None else box.tangent(x, d)
    projected = g if box is None else box.project(x, g)
    magnitude = vectors.mean_abs(projected, dtype)
    bent = jnp.asarray(False)
    if box is not None:
        bent = vectors.mean_abs(vectors.difference(d, tangent), dtype) > 0
        magnitude = jnp.where(jnp.isfinite(vectors.mean_abs(g, dtype)), magnitude, jnp.inf)
    trial = Trial(
        x=x,
        value=value.astype(dtype),
        g=g,
        aux=aux,
        slope=jnp.where(has_gradient, vectors.dot(g, tangent, dtype), 0),
        magnitude=magnitude,
        passed=_is_within(projected, state.watch.threshold, problem.norm) & has_gradient,
        bent=bent,
    )
    return trial, state._replace(nfev=state.nfev + 1, njev=state.njev + jnp.int32(has_gradient))


def _call(problem: Problem, state: State, x: Tree) -> tuple[tuple[Array, Tree, Any], Array]:
    value_only = problem.value_only
    if value_only is None:
        return problem.objective(x), jnp.asarray(True)
    needed = state.search.has_slope | ~in_phase(state, Phase.SEARCH)
    held = state.fun, state.jac, state.aux
    output = lax.cond(
        needed,
        lambda: like(problem.objective(x), held),
        lambda: like((value_only(x), *held[1:]), held),
    )
    return output, needed


def _is_within(g: Tree, threshold: Array, order: float) -> Array:
    """`‖g‖ ≤ threshold`, as a sum: across devices, a maximum would need an all-reduce of its own."""

    def excess(leaf: Array) -> Array:
        limit = threshold.astype(leaf.real.dtype)
        if order != jnp.inf:
            return (jnp.abs(leaf) / jnp.maximum(limit, jnp.finfo(limit.dtype).tiny)) ** order
        if jnp.iscomplexobj(leaf):
            return jnp.maximum(jnp.abs(leaf) - limit, 0)
        return jnp.abs(leaf - jnp.clip(leaf, -limit, limit))

    return vectors.total(excess, g, dtype=threshold.dtype) <= (0 if order == jnp.inf else 1)


def newton_first(problem: Problem, state: State) -> State:
    """Make a new search's first trial `−g·d / d·Hd`, wherever that curvature is positive."""

    def aim(state: State) -> State:
        d, search = state.direction.d, state.search
        hd = jax.grad(lambda x: vectors.dot(problem.objective(x)[1], d, problem.dtype))(state.x)
        step = -search.origin.slope / vectors.dot(jax.tree.map(jnp.conj, hd), d, problem.dtype)
        step = jnp.where(jnp.isfinite(step) & (step > 0), step, search.step)
        return state._replace(
            search=search._replace(step=step), nfev=state.nfev + 1, njev=state.njev + 1
        )

    wanted = in_phase(state, Phase.SEARCH) & (state.search.trials == 0)
    if problem.maxfev is not None:
        wanted &= state.nfev + 2 < problem.maxfev
    return when(wanted, aim, state)
