"""`scale_by_line_search`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, vary, varying_axes, when
from jaxcg._staging import Staged, call_compiled, stage
from jaxcg._vectors import Tree
from jaxcg.line_search import base as searches
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch, Outcome, Search
from jaxcg.line_search.first_trial import LastStep, Line, first_trial
from jaxcg.solver.precision import noise_at
from jaxcg.solver.trial import newton_step, stage_curvature
from jaxcg.transforms.directions import separate_buffers


class LineSearchInfo(NamedTuple):
    num_linesearch_steps: Array  # values computed in the last update
    failed: Array  # whether it ended without meeting its conditions


class ScaleByLineSearchState(NamedTuple):
    learning_rate: Array
    value: Array
    grad: Tree
    info: LineSearchInfo
    last_step: LastStep
    noise: Array  # the largest rounding error seen in values
    searches: Array


def scale_by_line_search(
    line_search: str | LineSearch = "strong_wolfe",
) -> optax.GradientTransformationExtraArgs:
    """Scale downhill updates by a line search. It goes last in a chain, after the sign flip.

    `update` takes `value`, `grad` and `value_fn` as keywords, and passes on to `value_fn` any other
    keyword; one that `value_fn` does not take is an error. The state holds the value and gradient
    at the new point, for `optax.value_and_grad_from_state`. A search that fails takes the best step
    that it saw, and updates that do not point downhill become zero; both set `info.failed`.

    Args:
        line_search: A name or options, as for `minimize`.

    Returns:
        A transformation. For complex parameters, pass it the conjugated gradient.
    """
    options = find_search(line_search)

    def init(params: Tree) -> ScaleByLineSearchState:
        params = jax.tree.map(jnp.asarray, params)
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

        def loss(params: Tree) -> Array:
            return value_fn(params, **extra)

        params = like(params, state.grad)
        both = stage(jax.value_and_grad(loss), params)
        value_only = stage(loss, params) if options._values_only else None
        value = jnp.asarray(value).astype(state.noise.dtype)
        curvature = None
        if options._newton_first:
            curvature = stage_curvature(lambda x: optax.tree.conj(both(x)[1]), params, value.dtype)
        functions = both, value_only, curvature
        return call_compiled(_update, options, *functions, updates, state, params, value, grad)

    return optax.GradientTransformationExtraArgs(init, update)


def _check_keywords(value_fn: Callable[..., Any], keywords: dict[str, Any]) -> None:
    parameters = inspect.signature(value_fn).parameters
    takes_any = any(p.kind is inspect.Parameter.VAR_KEYWORD for p in parameters.values())
    if not takes_any and (unused := sorted(keywords.keys() - parameters.keys())):
        raise TypeError(
            f"Unexpected keyword arguments passed to update: {unused}. The line search hands every "
            "extra keyword to value_fn, which does not take these. Correct the spelling, or if "
            "they are for another link of a chain, let value_fn accept them."
        )


class _Carry(NamedTuple):
    search: Search
    step: Array  # where `value` and `grad` were last computed together
    value: Array
    grad: Tree
    evaluations: Array


def _update(
    options: LineSearch,
    both: Staged,
    value_only: Staged | None,
    curvature: Staged | None,
    updates: Tree,
    state: ScaleByLineSearchState,
    params: Tree,
    value: Array,
    grad: Tree,
) -> tuple[Tree, ScaleByLineSearchState]:
    dtype = value.dtype
    scale = vectors.safe_scale(vectors.mean_abs(updates, dtype))
    d = vectors.scale(scale, updates)
    line = Line(vectors.dot(grad, d, dtype), vectors.dot(d, d, dtype), scale)
    step = first_trial(options.first_trial, line, state.last_step)
    if curvature is not None:
        step = newton_step(curvature(params, d), line.slope, step)
    noise = noise_at(vectors.coarsest_dtype(both.output), value, state.noise)
    search = searches.begin(value, line.slope, step, noise, value + noise, state.searches)
    downhill = (line.slope < 0) & jnp.isfinite(line.slope) & jnp.isfinite(value)
    search = searches.end(search, ~downhill, Outcome.FAILED, jnp.zeros_like(step))

    start = _Carry(
        search, jnp.zeros_like(step), value, like(optax.tree.conj(grad), params), jnp.int32(0)
    )
    search, step, value, grad, evaluations = _search(options, both, value_only, params, d, start)

    accepted = search.outcome == int(Outcome.ACCEPTED)
    slope = vectors.dot(optax.tree.conj(grad), d, dtype)
    finite = jnp.isfinite(value) & jnp.isfinite(vectors.sum_abs(grad, dtype))
    step = jnp.where(finite, step, 0)
    new = ScaleByLineSearchState(
        learning_rate=jnp.where(step > 0, step * scale, 0),
        # An infinite value tells optax.value_and_grad_from_state to evaluate afresh.
        value=jnp.where(finite, value, jnp.inf),
        grad=jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), grad),
        info=LineSearchInfo(evaluations, ~accepted & (line.slope != 0)),
        last_step=LastStep.along(line, jnp.where(accepted, step, 0), slope),
        noise=jnp.where(accepted, state.noise, searches.observed_noise(search, value)),
        searches=optax.safe_increment(state.searches),
    )
    return vectors.advance(optax.tree.zeros_like(updates), step, d), like(new, state)


def _search(
    options: LineSearch, both: Staged, value_only: Staged | None, x: Tree, d: Tree, start: _Carry
) -> _Carry:
    """Search along `d`, ending with the value and gradient at the step chosen."""

    def searching(carry: _Carry) -> Array:
        return carry.search.outcome == int(Outcome.SEARCHING)

    def one_trial(carry: _Carry) -> _Carry:
        search, point = carry.search, vectors.advance(x, carry.search.step, d)

        def with_gradient(carry: _Carry) -> _Carry:
            value, grad = both(point)
            return like(carry._replace(step=search.step, value=value, grad=grad), carry)

        if value_only is None:
            search, new = search._replace(has_slope=jnp.asarray(True)), with_gradient(carry)
            value = new.value
        else:
            search = search._replace(has_slope=search.has_slope | ~searching(carry))
            new = when(search.has_slope, with_gradient, carry)
            value = when(~search.has_slope, lambda _, f=value_only: f(point), new.value)
        slope = jnp.where(
            search.has_slope, vectors.dot(optax.tree.conj(new.grad), d, value.dtype), 0
        )
        search = when(searching(carry), lambda s: searches.step(options, s, value, slope), search)
        return like(new._replace(search=search, evaluations=carry.evaluations + 1), carry)

    def going(carry: _Carry) -> Array:
        return searching(carry) | (carry.step != carry.search.step)

    return lax.while_loop(going, one_trial, vary(start, varying_axes(start)))
