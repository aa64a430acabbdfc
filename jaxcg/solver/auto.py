"""From a user's choices to a method. Everything that `beta="auto"` stands for is decided here."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import check_static_count, in_dtype
from jaxcg._control import is_split
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.staging import stage
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch
from jaxcg.line_search.wolfe import InteriorWolfe, StrongWolfe, Wolfe
from jaxcg.metrics import BFGS, LBFGS, Diagonal, Identity, Metric, Preconditioner
from jaxcg.metrics.limits import pairs_kept
from jaxcg.rules import RULES, find_rule
from jaxcg.rules.classical import dy
from jaxcg.rules.modern import hz6
from jaxcg.rules.products import Products, Rule, coefficients
from jaxcg.rules.restart import Restart, keeps_to_plane, lost_orthogonality, own_restart
from jaxcg.solver.direction import Directions
from jaxcg.solver.interpolation import Interpolation, OnQuadratics
from jaxcg.spaces import Box, Space

# Stored layouts fix these. Numbers of variables up to which each metric is held:
_MOST_DENSE = 200  # n² numbers
_MOST_WITH_MEMORY = 500_000  # up to sixteen vectors
# Numbers of pairs:
_SMALL_PAIRS = 20  # in place of a dense matrix
_BOUNDED_PAIRS = 8
_OPTAX_PAIRS = 10  # as `optax.lbfgs` holds

# A published rule needs a near-exact search for conjugacy. "auto" gets exact steps for free where
# they matter, on quadratic lines, and a quasi-Newton direction needs none.
_CG_C2, _QUASI_NEWTON_C2 = 0.3, 0.9
_POWELL = 0.9  # in place of Powell's 0.2, since the cap on β deals with smaller slips


def check_choices(beta: str | Rule, restart: Restart | None, memory: int | None) -> None:
    if not is_auto(beta):
        find_rule(beta, "beta", "auto")
    if not isinstance(restart, Restart | None):
        raise TypeError(
            f"restart must be None or a jaxcg.Restart(powell=..., every=...); got {restart!r}."
        )
    if memory is not None:
        check_static_count("memory", min(memory, 2**31) if type(memory) is int else memory, 0)


def choose_directions(
    beta: str | Rule,
    restart: Restart | None,
    memory: int | None,
    x: Tree,
    dtype: jnp.dtype,
    preconditioner: Operator | None = None,
    bounded: bool = False,
    checkpointed: bool = True,
) -> Directions:
    """`memory=None` is 0 for a named rule, and lets `"auto"` choose."""
    metric: Metric = Identity() if preconditioner is None else Preconditioner(preconditioner)
    if memory:
        pairs = pairs_kept(memory, vectors.real_size(x), checkpointed)
        metric = LBFGS(preconditioner, pairs, under_rule=not is_auto(beta))
    if not is_auto(beta):
        rule = find_rule(beta, "beta")
        return Directions(
            _as_pytree(rule, dtype), in_dtype(restart or own_restart(rule), dtype), metric
        )

    if memory is None:
        metric = _learnt_metric(x, preconditioner, bounded) or metric
    rule = (
        None
        if metric.is_quasi_newton
        else jax.tree_util.Partial(hz6 if restart else _hz6_with_restarts)
    )
    return Directions(rule, in_dtype(restart or Restart(powell=None), dtype), metric)


def choose_search(
    line_search: str | LineSearch, beta: str | Rule, quasi_newton: bool
) -> LineSearch:
    """Options are taken as given; a name gets the settings that suit the directions."""
    search = find_search(line_search)
    if not (isinstance(line_search, str) and isinstance(search, StrongWolfe | Wolfe)):
        return search
    if not is_auto(beta):
        return dataclasses.replace(search, first_trial="one") if quasi_newton else search
    kind = InteriorWolfe if isinstance(search, StrongWolfe) else Wolfe
    if quasi_newton:
        return kind(c2=_QUASI_NEWTON_C2, first_trial="one")
    return kind(c2=_CG_C2, first_trial="cautious")


def choose_interpolation(
    search: LineSearch, directions: Directions, restart: Restart | None, space: Space, eps: float
) -> Interpolation:
    # CG cannot do without exact steps. Among bounds, a quasi-Newton method gains nothing by them.
    needless = directions.rule is None and isinstance(space, Box)
    if needless or not isinstance(search, InteriorWolfe):
        return Interpolation()
    return OnQuadratics(eps, for_cg=restart is None and directions.rule is not None)


def optax_memory(beta: str | Rule, memory: int | None, has_search: bool) -> int | None:
    return _OPTAX_PAIRS if memory is None and is_auto(beta) and has_search else memory


def is_auto(beta: str | Rule) -> bool:
    return isinstance(beta, str) and beta.lower() == "auto"


def _learnt_metric(x: Tree, preconditioner: Operator | None, bounded: bool) -> Metric | None:
    n = vectors.real_size(x)
    if n <= _MOST_DENSE:
        dense = preconditioner is None and not any(map(is_split, jax.tree.leaves(x)))
        return BFGS() if dense else LBFGS(preconditioner, _SMALL_PAIRS, under_rule=False)
    if n > _MOST_WITH_MEMORY:
        return None
    if bounded:  # CG restarts whenever a bound is met, while pairs carry over
        return LBFGS(preconditioner, _BOUNDED_PAIRS, under_rule=False)
    return Diagonal() if preconditioner is None else None


def _hz6_with_restarts(p: Products) -> Array:
    """Where conjugacy slips, capping β loses less than a restart. A curved valley needs neither."""
    beta = hz6(p)
    capped = jnp.where(lost_orthogonality(p, _POWELL), 0, jnp.minimum(beta, dy(p)))
    return jnp.where(keeps_to_plane(p), beta, capped)


def _as_pytree(rule: Rule, dtype: jnp.dtype) -> Rule:
    if any(rule is known for known in RULES.values()):
        return jax.tree_util.Partial(rule)
    # A user's rule may read globals or close over tracers, as an objective may.
    scalar: Any = jax.ShapeDtypeStruct((), dtype)
    example = Products(**{field.name: scalar for field in dataclasses.fields(Products)})
    return stage(lambda p: coefficients(rule, p), example)
