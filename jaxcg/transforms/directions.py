"""`scale_by_cg`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import like, select
from jaxcg._staging import call_compiled
from jaxcg._vectors import Tree
from jaxcg.line_search.first_trial import Line
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver import direction, method
from jaxcg.solver.direction import Direction, Landing, Steering
from jaxcg.solver.memory import Pairs


class ScaleByCGState(NamedTuple):
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    previous_params: Tree
    previous_updates: Tree
    direction: Direction


def scale_by_cg(
    beta: str | Rule = "auto", *, restart: Restart | None = None, memory: int | None = None
) -> optax.GradientTransformationExtraArgs:
    r"""Turn gradients into conjugate directions, with no line search.

    The output is $-d = \theta g - \beta d_0$, which points uphill like a gradient; a later link
    scales and flips it. The step $s$ is read from the change in `params`, so `update` needs them.
    A gradient that is not finite gives a zero update, and the next one starts afresh.

    Args:
        beta: As for `minimize`.
        restart: As for `minimize`.
        memory: How many quasi-Newton pairs to keep. `None` means 0.

    Returns:
        A transformation. For complex parameters, pass it the conjugated gradient.
    """
    method.check_choices(beta, restart, memory)

    def steering(params: Tree) -> Steering:
        return method.choose_steering(
            beta, restart, memory or 0, params, vectors.scalar_dtype(params)
        )

    def init(params: Tree) -> Any:
        params = jax.tree.map(jnp.asarray, params)
        state = ScaleByCGState(
            count=jnp.int32(0),
            previous_params=optax.tree.zeros_like(params),
            previous_updates=optax.tree.zeros_like(params),
            direction=direction.initial(steering(params), params, vectors.scalar_dtype(params)),
        )
        return separate_buffers(state)

    def update(updates: Tree, state: Any, params: Tree = None, **_: Any) -> tuple[Tree, Any]:
        if params is None:
            raise ValueError(
                "scale_by_cg reads the last step from the parameters. Pass them: "
                "opt.update(grads, state, params)."
            )
        return call_compiled(_update, steering(state.previous_params), updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def separate_buffers(state: Any) -> Any:
    """Strongly typed copies: types must not change between steps, nor a donated buffer recur."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, leaf.dtype), state)


def _update(
    steering: Steering, g: Tree, state: ScaleByCGState, params: Tree
) -> tuple[Tree, ScaleByCGState]:
    dtype = state.direction.heading.gg.dtype
    s = vectors.difference(params, state.previous_params)
    old, step = _as_taken(state, s)
    scale = vectors.safe_scale(vectors.mean_abs(g, dtype))
    stuck = (state.count == 0) | ~(step > 0)
    landing = Landing(step, vectors.dot(g, old.d, dtype), scale, restart=stuck, forget=stuck)
    y = vectors.difference(g, state.previous_updates)
    new = direction.turn(steering, old, landing, g, y, s, short_steps=True).taken(old)
    uphill = optax.tree.cast_like(vectors.scale(-1 / scale, new.d), g)

    count = optax.safe_increment(state.count)
    advanced = like(ScaleByCGState(count, params, g, new), state)
    # With no step to read next time, the direction restarts.
    kept = _with_pairs_of(new, state.direction)
    skipped = like(ScaleByCGState(count, params, state.previous_updates, kept), state)
    finite = jnp.isfinite(vectors.sum_abs(uphill, dtype))
    return select(finite, (uphill, advanced), (optax.tree.zeros_like(uphill), skipped))


def _with_pairs_of(new: Direction, old: Direction) -> Direction:
    """Stored pairs are always finite, and to choose between two sets would be to copy them."""
    if not (isinstance(new.memory, Pairs) and isinstance(old.memory, Pairs)):
        return old
    return old._replace(memory=old.memory._replace(s=new.memory.s, y=new.memory.y))


def _as_taken(state: ScaleByCGState, s: Tree) -> tuple[Direction, Array]:
    """The last direction as later links of the chain left it, and the step along it."""
    old = state.direction
    line, dtype = old.heading.line, old.heading.gg.dtype
    step = vectors.norm(s, 2, dtype) / vectors.norm(old.d, 2, dtype)
    step = jnp.where(jnp.isfinite(step), step, 0)
    d = vectors.scale(jnp.where(step > 0, 1 / step, 0), s)
    line = Line(vectors.dot(state.previous_updates, d, dtype), line.dd, line.scale)
    return old._replace(d=d, heading=old.heading._replace(line=line)), step
