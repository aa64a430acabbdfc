"""The solver's directions and searches as optax's gradient transformations."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import as_scalar, check_max_step
from jaxcg._vectors import Tree
from jaxcg._xla.staging import call_compiled
from jaxcg.frontends.inputs.manifold import check_params, space_of
from jaxcg.frontends.optax.directions import scale_by_cg
from jaxcg.frontends.optax.searches import scale_by_line_search
from jaxcg.line_search.base import LineSearch
from jaxcg.rules.products import Rule
from jaxcg.rules.restart import Restart
from jaxcg.solver import auto
from jaxcg.spaces import Space


def cg(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    beta: str | Rule = "auto",
    line_search: str | LineSearch | optax.GradientTransformation | None = "strong_wolfe",
    restart: Restart | None = None,
    memory: auto.Memory = None,
    max_step: float | Array | None = None,
    manifold: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Nonlinear conjugate gradients as an optax optimiser, called like `optax.lbfgs`.

    Args:
        learning_rate: A number or schedule that scales the direction. Needed without a search.
        beta: As for `minimize`.
        line_search: One of ours, by name or options; one of optax's; or `None`, and then `update`
            needs only gradients and `params`, and `value` if the rule reads `f` or `f0`.
        restart: As for `minimize`.
        memory: How many quasi-Newton pairs to keep, at two vectors each, or `"dense"` for BFGS.
            `None` means 10 for `"auto"` with a line search, and otherwise 0.
        max_step: No trial or update moves any parameter further than this. It cannot be combined
            with one of optax's searches.
        manifold: As for `minimize`. Adding an update takes the parameters to a point on it. It
            cannot be combined with one of optax's searches either.

    Returns:
        A transformation whose `update` takes `value`, `grad` and `value_fn` as keywords.

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> loss = lambda w: jnp.sum(jnp.cosh(w - 1))
        >>> opt, w = jaxcg.cg(beta="hfg"), jnp.zeros(2)
        >>> state = opt.init(w)
        >>> for _ in range(5):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     step, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, step)
        >>> print(w.round(3))
        [1. 1.]
    """
    if line_search is None and learning_rate is None:
        raise ValueError("With line_search=None, cg needs a learning_rate, such as cg(1e-2, ...).")
    memory = auto.optax_memory(beta, memory, has_search=line_search is not None)
    directions = scale_by_cg(beta, restart=restart, memory=memory, manifold=manifold)
    if line_search is None:
        search = optax.identity() if max_step is None else _no_further_than(max_step)
        if manifold is not None:
            search = optax.chain(search, _retracting(manifold))
    elif isinstance(line_search, optax.GradientTransformation):
        if max_step is not None:
            raise ValueError(
                "max_step cannot limit the trials of a line_search from optax. Use one of ours, or "
                "give that search its own max_learning_rate."
            )
        if manifold is not None:
            raise ValueError(
                "A line_search from optax would leave the manifold. Use one of ours, or None."
            )
        search = line_search
    else:
        search = scale_by_line_search(
            auto.choose_search(line_search, beta, bool(memory)),
            max_step=max_step,
            manifold=manifold,
        )
    rate = optax.scale_by_learning_rate(1.0 if learning_rate is None else learning_rate)
    return optax.chain(directions, rate, search)


def _retracting(manifold: Any) -> optax.GradientTransformation:
    def init(params: Tree) -> optax.EmptyState:
        check_params(manifold, jax.tree.map(jnp.asarray, params))
        return optax.EmptyState()

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        params = jax.tree.map(jnp.asarray, params)
        return call_compiled(_retracted, space_of(manifold, params), params, updates), state

    return optax.GradientTransformation(init, update)


def _retracted(space: Space, params: Tree, updates: Tree) -> Tree:
    reached = space.retract(params, jnp.ones(()), jax.tree.map(vectors.widen, updates))
    return optax.tree.cast_like(vectors.difference(reached, params), updates)


def _no_further_than(max_step: float | Array) -> optax.GradientTransformation:
    check_max_step(max_step)

    def shorten(updates: Tree, _: Tree) -> Tree:
        dtype = vectors.scalar_dtype(updates)
        longest = as_scalar(max_step, dtype) / vectors.norm(updates, jnp.inf, dtype)
        return optax.tree.cast_like(vectors.scale(jnp.minimum(longest, 1), updates), updates)

    return optax.stateless(shorten)
