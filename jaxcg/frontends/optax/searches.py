"""The optax link that searches along the updates."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._checks import as_scalar, check_max_step
from jaxcg._control import like, select, vary, varying_axes, when
from jaxcg._precision import noise_at
from jaxcg._vectors import Tree
from jaxcg._xla.staging import call_compiled
from jaxcg.checkpoint.layout import LineSearchInfo, ScaleByLineSearchState
from jaxcg.frontends.inputs.args import for_one_call, stage_with
from jaxcg.frontends.inputs.manifold import check_manifold, check_params, space_of
from jaxcg.frontends.inputs.signatures import parameters_of
from jaxcg.frontends.optax.directions import separate_buffers
from jaxcg.line_search import base as searches
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch, Search
from jaxcg.line_search.first_trial import LastStep, Line, first_trial
from jaxcg.objective.staged import Evaluation, Objective
from jaxcg.solver import searching
from jaxcg.solver.state import Phase
from jaxcg.solver.trial import measure
from jaxcg.spaces import Space

_ROUNDING = 16  # how many ε parameters may be off their manifold


def scale_by_line_search(
    line_search: str | LineSearch = "strong_wolfe",
    *,
    max_step: float | Array | None = None,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Scale downhill updates by a line search. It goes last in a chain, after the sign flip.

    `update` takes `value`, `grad` and `value_fn` as keywords, and passes on to `value_fn` any other
    keyword; one that `value_fn` does not take is an error. The state holds the value and gradient
    at the new point, for `optax.value_and_grad_from_state`. A search that fails takes the best step
    that it saw, and updates that do not point downhill become zero; both set `info.failed`.

    Args:
        line_search: A name or options, as for `minimize`.
        max_step: No trial moves any parameter further than this.
        manifold: As for `minimize`. The search follows its retraction, along tangent updates.

    Returns:
        A transformation. For complex parameters, pass it the conjugated gradient.
    """
    options = find_search(line_search)
    check_max_step(max_step)
    check_manifold(manifold)

    def init(params: Tree) -> ScaleByLineSearchState:
        params = jax.tree.map(jnp.asarray, params)
        check_params(manifold, params)
        zero, count = jnp.zeros((), vectors.scalar_dtype(params)), jnp.int32(0)
        reals = [jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(params)] or [
            jnp.finfo(zero.dtype)
        ]
        state = ScaleByLineSearchState(
            learning_rate=zero + 1,
            value=jnp.full((), jnp.inf, max(reals, key=lambda info: info.bits).dtype),
            grad=optax.tree.zeros_like(params),
            info=LineSearchInfo(count, jnp.asarray(False)),
            last_step=LastStep(zero, zero, zero),
            noise=zero,
            searches=count,
        )
        return separate_buffers(state)

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[Tree, Any]:
        given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        missing = [name for name, argument in given.items() if argument is None]
        if missing or value_fn is None:
            raise TypeError(
                f"The line search needs {', '.join(missing)}. Call "
                "opt.update(grads, state, params, value=value, grad=grads, value_fn=loss), "
                "or use cg(learning_rate, line_search=None)."
            )
        _check_keywords(value_fn, extra)

        def loss(params: Tree, extra: dict[str, Any]) -> Array:
            return value_fn(params, **for_one_call(extra))

        def full(params: Tree, extra: dict[str, Any]) -> tuple[Array, Tree, None]:
            value, grad = jax.value_and_grad(loss)(params, extra)
            return value, optax.tree.conj(grad), None

        params, value = like(params, state.grad), jnp.asarray(value).astype(state.noise.dtype)
        objective = Objective.for_search(
            options, stage_with(extra, params, full), lambda: stage_with(extra, params, loss)
        )
        most = None if max_step is None else as_scalar(max_step, value.dtype)
        setting = _Setting(options, objective, space_of(manifold, params), most)
        return call_compiled(_update, setting, updates, state, params, value, grad)

    return optax.GradientTransformationExtraArgs(init, update)


def _check_keywords(value_fn: Callable[..., Any], keywords: dict[str, Any]) -> None:
    if not keywords:
        return
    parameters = parameters_of(value_fn)
    takes_any = any(p.kind is inspect.Parameter.VAR_KEYWORD for p in parameters.values())
    if not takes_any and (unused := sorted(keywords.keys() - parameters.keys())):
        raise TypeError(
            f"Unexpected keyword arguments passed to update: {unused}. The line search hands every "
            "extra keyword to value_fn, which does not take these. Correct the spelling, or if "
            "they are for another link of a chain, let value_fn accept them."
        )


class _Setting(NamedTuple):
    options: LineSearch
    objective: Objective
    space: Space
    max_step: Array | None


class _Carry(NamedTuple):
    phase: Array
    search: Search
    last: Evaluation
    taken: Array
    evaluations: Array


def _update(
    setting: _Setting,
    updates: Tree,
    state: ScaleByLineSearchState,
    params: Tree,
    value: Array,
    grad: Tree,
) -> tuple[Tree, ScaleByLineSearchState]:
    options, objective, space, max_step = setting
    dtype = value.dtype
    here = Evaluation(None, value, like(grad, params), has_gradient=jnp.asarray(True))
    scale = vectors.safe_scale(vectors.mean_abs(updates, dtype))
    d = space.tangent(params, vectors.scale(scale, updates))
    line = Line(vectors.dot(grad, d, dtype), vectors.dot(d, d, dtype), scale)
    step = first_trial(options.first_trial, line, state.last_step)
    noise = noise_at(vectors.coarsest_dtype(objective.full.output), value, state.noise)
    search = searches.begin(value, line.slope, step, noise, value + noise, state.searches)
    if objective.newton_first:
        search = searching.from_newton_step(search, objective.curvature_along(params, d, dtype))
    longest = searching.longest_step(max_step, d, dtype)
    downhill = (line.slope < 0) & jnp.isfinite(line.slope) & jnp.isfinite(value)
    # Off its manifold the value may be lower than any on it, so the first update only goes there.
    nearest, is_off = _nearest(space, params, state.searches == 0)
    downhill &= ~is_off
    start = _Carry(jnp.int32(Phase.SEARCH), search, here, ~downhill, jnp.int32(0))

    def one_trial(carry: _Carry) -> _Carry:
        phase, search = carry.phase, searching.shortened(carry.search, longest)
        x = space.retract(params, search.step, d)
        at = objective.evaluate(x, searching.needs_gradient(phase, search), carry.last)
        carried = space.transport(params, search.step, d)
        trial = measure(space, at, carried, threshold=jnp.zeros_like(value), norm=jnp.inf)
        taken, next_phase, next_search = searching.judge(
            options, phase, search, trial._replace(longest=longest)
        )
        phase, search = select(taken, (phase, search), (next_phase, next_search))
        last = carry.last._replace(value=at.value, g=at.g)
        return like(_Carry(phase, search, last, taken, carry.evaluations + 1), carry)

    end = lax.while_loop(lambda carry: ~carry.taken, one_trial, vary(start, varying_axes(start)))
    accepted = downhill & (end.phase == int(Phase.SEARCH))
    value, g = end.last.value, end.last.g
    finite = jnp.isfinite(value) & jnp.isfinite(vectors.sum_abs(g, dtype)) & ~is_off
    step = jnp.where(finite & downhill, end.search.step, 0)
    slope = vectors.dot(g, space.transport(params, step, d), dtype)
    new = ScaleByLineSearchState(
        learning_rate=jnp.where(step > 0, step * scale, 0),
        # An infinite value tells optax.value_and_grad_from_state to evaluate afresh.
        value=jnp.where(finite, value, jnp.inf),
        grad=jax.tree.map(lambda leaf: jnp.where(finite, jnp.conj(leaf), 0), g),
        info=LineSearchInfo(end.evaluations, ~accepted & (line.slope != 0) & ~is_off),
        last_step=LastStep.along(line, jnp.where(accepted, step, 0), slope),
        noise=jnp.where(accepted, state.noise, searches.observed_noise(end.search, value)),
        searches=optax.safe_increment(state.searches),
    )
    moved = vectors.advance(optax.tree.zeros_like(updates), step, d)
    if not space.is_straight:
        reached = select(is_off, nearest, space.retract(params, step, d))
        moved = optax.tree.cast_like(vectors.difference(reached, params), updates)
    return moved, like(new, state)


def _nearest(space: Space, params: Tree, is_first: Array) -> tuple[Tree, Array]:
    """The nearest point of the space, and whether that is not `params`, beyond rounding."""
    if space.is_straight:
        return params, jnp.asarray(False)
    nearest = when(is_first, lambda x: space.enter(x)[0], params)
    dtype = vectors.scalar_dtype(params)
    distance = vectors.sum_abs(vectors.difference(nearest, params), dtype)
    return nearest, distance > _ROUNDING * vectors.epsilon(params) * vectors.sum_abs(nearest, dtype)
