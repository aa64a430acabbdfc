"""The optax link that turns gradients into directions."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import as_scalar
from jaxcg._control import like, select
from jaxcg._vectors import Tree
from jaxcg._xla.staging import call_compiled
from jaxcg.checkpoint import layout
from jaxcg.checkpoint.layout import ScaleByCGState, ScaleByCGValueState
from jaxcg.frontends.inputs.manifold import Manifolds, check_manifold, space_of
from jaxcg.metrics.base import CurvaturePair
from jaxcg.metrics.bfgs import Matrix
from jaxcg.metrics.lbfgs import Ring
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver import auto, direction
from jaxcg.solver.direction import (
    Directions,
    DirectionSummary,
    SearchDirection,
    StepSummary,
    Values,
)
from jaxcg.spaces import Space

State: TypeAlias = ScaleByCGState | ScaleByCGValueState

# A checkpoint opens only with the shapes that it was saved with, so `memory` is not capped. Beyond
# this many pairs, the pairs × pairs matrix alone is too large for there to be a checkpoint.
_MOST_STORED_PAIRS = 30_000


def scale_by_cg(
    beta: str | Rule = "auto",
    *,
    restart: Restart | None = None,
    memory: auto.Memory = None,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Turn gradients into conjugate directions, with no line search.

    The output is $-d_+$, which points uphill like a gradient; a later link scales and flips it. The
    step $s$ is read from the change in `params`, so `update` needs them. If the rule reads `f` or
    `f0`, it needs the keyword `value` too. A gradient that is not finite gives a zero update, and
    the next one starts afresh.

    Args:
        beta: As for `minimize`.
        restart: As for `minimize`.
        memory: How many quasi-Newton pairs to keep, or `"dense"` for BFGS. `None` means 0.
        manifold: As for `minimize`. The output is tangent to it, and a later link must retract.

    Returns:
        A transformation. For complex parameters, pass it the conjugated gradient.
    """
    auto.check_choices(beta, restart, memory)
    check_manifold(manifold)
    if memory == "auto":
        raise ValueError(
            'memory="auto" weighs the objective, which an optax link does not see when its state '
            'is made. Give a number of pairs, or "dense".'
        )

    def directions(params: Tree) -> Directions:
        manifolds = Manifolds.of_params(manifold, params)
        metric = manifolds.metric(params) if manifolds and memory != "dense" else None
        dtype = vectors.scalar_dtype(params)
        pairs = memory or 0
        stored = None if isinstance(pairs, str) or pairs > _MOST_STORED_PAIRS else pairs
        return auto.choose_directions(beta, restart, pairs, params, dtype, metric, stored=stored)

    def init(params: Tree) -> Any:
        params = jax.tree.map(jnp.asarray, params)
        chosen, dtype = directions(params), vectors.scalar_dtype(params)
        blank = direction.initial(chosen.metric, params, dtype)
        state = ScaleByCGState(
            count=jnp.int32(0),
            previous_params=optax.tree.zeros_like(params),
            previous_updates=optax.tree.zeros_like(params),
            direction=_stored(blank),
        )
        if chosen.reads_values:
            state = ScaleByCGValueState(*state, previous_value=jnp.zeros((), dtype))
        return separate_buffers(state)

    def update(
        updates: Tree, state: Any, params: Tree = None, *, value: Any = None, **_: Any
    ) -> tuple[Tree, Any]:
        if params is None:
            raise ValueError(
                "scale_by_cg reads the last step from the parameters. Pass them: "
                "opt.update(grads, state, params)."
            )
        chosen = directions(state.previous_params)
        values = _values(state, value) if chosen.reads_values else None
        space = space_of(manifold, state.previous_params)
        return call_compiled(_update, chosen, space, updates, state, params, values)

    return optax.GradientTransformationExtraArgs(init, update)


def separate_buffers(state: Any) -> Any:
    """Strongly typed copies: types must not change between steps, nor a donated buffer recur."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), state)


def _stored(direction: SearchDirection) -> layout.Direction:
    d, summary, memory = direction
    kind = layout.Dense if isinstance(memory, Matrix) else layout.Pairs
    return layout.Direction(d, layout.Heading(*summary), memory and kind._make(memory))


def _restored(direction: layout.Direction) -> SearchDirection:
    d, heading, memory = direction
    kind = Matrix if isinstance(memory, layout.Dense) else Ring
    return SearchDirection(d, DirectionSummary(*heading), memory and kind._make(memory))


def _values(state: State, value: Any) -> Values:
    if value is None or jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            "The rule passed as beta reads f or f0, so it needs the loss as a real scalar: "
            f"opt.update(grads, state, params, value=value). Got value={value!r}."
        )
    if not isinstance(state, ScaleByCGValueState):
        raise ValueError(
            "The rule passed as beta reads f or f0, but state was made for one that does not, and "
            "holds no value. Start afresh with opt.init(params)."
        )
    return Values(state.previous_value, as_scalar(value, state.previous_value.dtype))


def _update(
    directions: Directions, space: Space, g: Tree, state: State, params: Tree, values: Values | None
) -> tuple[Tree, State]:
    stored = _restored(state.direction)
    dtype = stored.summary.gg.dtype
    tangent = functools.partial(space.tangent, like(params, state.previous_params))
    s = tangent(vectors.difference(params, state.previous_params))
    g, g0 = tangent(g), tangent(state.previous_updates)
    pair = CurvaturePair(s, vectors.difference(g, g0))
    old, step = _as_taken(stored, g0, s)
    scale = vectors.safe_scale(vectors.mean_abs(g, dtype))
    has_no_step = (state.count == 0) | ~(step > 0)
    slope = vectors.dot(g, old.d, dtype)
    summary = StepSummary(step, slope, scale, restart=has_no_step, reset=has_no_step)
    turn = direction.turn(
        directions.at(params), old, summary, g, pair, values, admissible=tangent, short_steps=True
    )
    new = turn.from_direction(old.d)
    uphill = optax.tree.cast_like(vectors.scale(-1 / scale, new.d), g)

    def state_with(updates: Tree, direction: SearchDirection) -> State:
        new = state._replace(
            count=optax.safe_increment(state.count),
            previous_params=params,
            previous_updates=updates,
            direction=_stored(direction),
        )
        return like(new if values is None else new._replace(previous_value=values.new), state)

    # With no step to read next time, the direction restarts.
    skipped = state_with(state.previous_updates, _with_pairs_of(new, stored))
    finite = jnp.isfinite(vectors.sum_abs(uphill, dtype))
    return select(finite, (uphill, state_with(g, new)), (optax.tree.zeros_like(uphill), skipped))


def _with_pairs_of(new: SearchDirection, old: SearchDirection) -> SearchDirection:
    """Stored pairs are always finite, and to choose between two sets would be to copy them."""
    if not isinstance(old.memory, Ring):
        return old
    return old._replace(memory=old.memory._replace(s=new.memory.s, y=new.memory.y))


def _as_taken(old: SearchDirection, g0: Tree, s: Tree) -> tuple[SearchDirection, Array]:
    """The last direction as later links of the chain left it, and the step along it."""
    line, dtype = old.summary.line, old.summary.gg.dtype
    step = vectors.norm(s, 2, dtype) / vectors.norm(old.d, 2, dtype)
    step = jnp.where(jnp.isfinite(step), step, 0)
    d = vectors.scale(jnp.where(step > 0, 1 / step, 0), s)
    line = line._replace(slope=vectors.dot(g0, d, dtype))
    return old._replace(d=d, summary=old.summary._replace(line=line)), step
