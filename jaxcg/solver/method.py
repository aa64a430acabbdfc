"""From a user's choices to a method, and what `beta="auto"` stands for."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import check_static_count, in_dtype
from jaxcg._control import is_split
from jaxcg._staging import stage
from jaxcg._vectors import Operator, Tree
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch
from jaxcg.line_search.wolfe import InteriorWolfe, StrongWolfe, Wolfe
from jaxcg.rules import RULES, find_rule
from jaxcg.rules.classical import dy
from jaxcg.rules.modern import hz6
from jaxcg.rules.products import Products, Rule, coefficients
from jaxcg.rules.restart import Restart, keeps_to_plane, lost_orthogonality, own_restart
from jaxcg.solver.direction import Steering
from jaxcg.solver.memory import Dense, Diagonal, Memory, Pairs
from jaxcg.solver.memory.limits import pairs_kept

# Numbers of variables up to which "auto" holds each metric.
_DENSE_LIMIT = 200  # n² numbers
_MEMORY_LIMIT = 500_000  # up to sixteen vectors


def is_auto(beta: str | Rule) -> bool:
    return isinstance(beta, str) and beta.lower() == "auto"


def check_choices(beta: str | Rule, restart: Restart | None, memory: int | None) -> None:
    if not is_auto(beta):
        find_rule(beta, "beta", "auto")
    if not isinstance(restart, Restart | None):
        raise TypeError(
            f"restart must be None or a jaxcg.Restart(powell=..., every=...); got {restart!r}."
        )
    if memory is not None:
        # Any excess is capped, however large.
        check_static_count("memory", min(memory, 2**31) if type(memory) is int else memory, 0)


def automatic_metric(
    x: Tree, preconditioned: bool, bounded: bool
) -> tuple[type[Memory] | None, int]:
    """What `"auto"` remembers for these variables, and how many pairs."""
    n = _count_reals(x)
    if n <= _DENSE_LIMIT:
        return (
            (Pairs, 20) if preconditioned or any(map(is_split, jax.tree.leaves(x))) else (Dense, 0)
        )
    if n > _MEMORY_LIMIT:
        return None, 0
    if bounded:  # CG restarts whenever a bound is met, while pairs carry over
        return Pairs, 8
    return (None if preconditioned else Diagonal), 0


def _count_reals(x: Tree) -> int:
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(x))


def choose_steering(
    beta: str | Rule,
    restart: Restart | None,
    memory: int | None,
    x: Tree,
    dtype: jnp.dtype,
    preconditioner: Operator | None = None,
    bounded: bool = False,
    checkpointed: bool = True,
) -> Steering:
    """`memory=None` is 0 for a named rule, and lets `"auto"` choose."""
    pairs = pairs_kept(memory, _count_reals(x), checkpointed) if memory else 0
    metric = Pairs if pairs else None
    if not is_auto(beta):
        rule = find_rule(beta, "beta")
        restart = in_dtype(restart or own_restart(rule), dtype)
        return Steering(_as_pytree(rule, dtype), restart, preconditioner, metric, pairs)
    if memory is None:
        metric, pairs = automatic_metric(x, preconditioner is not None, bounded)
    rule = jax.tree_util.Partial(hz6 if restart else _hz6_with_restarts)
    restart = restart or Restart(powell=None, every=min(6 * max(vectors.size(x), 1), 2**30))
    rule = None if metric in (Pairs, Dense) else rule
    return Steering(rule, in_dtype(restart, dtype), preconditioner, metric, pairs)


def _hz6_with_restarts(p: Products) -> Array:
    """Where conjugacy slips, capping β loses less than a restart. A curved valley needs neither."""
    beta = hz6(p)
    capped = jnp.where(lost_orthogonality(p, 0.9), 0, jnp.minimum(beta, dy(p)))
    return jnp.where(keeps_to_plane(p), beta, capped)


def choose_search(
    line_search: str | LineSearch, beta: str | Rule, quasi_newton: bool
) -> LineSearch:
    """Options are taken as given; a name gets the settings that suit the directions."""
    search = find_search(line_search)
    if not (isinstance(line_search, str) and isinstance(search, StrongWolfe | Wolfe)):
        return search
    # A published rule needs a near-exact search for conjugacy. "auto" gets exact steps for free
    # where they matter, on quadratic lines, and a quasi-Newton direction needs none.
    c2 = (0.9 if quasi_newton else 0.3) if is_auto(beta) else search.c2
    first_trial = "one" if quasi_newton else "cautious" if is_auto(beta) else search.first_trial
    kind = InteriorWolfe if uses_own_search(beta, line_search) else type(search)
    return kind(c2=c2, first_trial=first_trial)


def uses_own_search(beta: str | Rule, line_search: str | LineSearch) -> bool:
    return is_auto(beta) and isinstance(line_search, str) and line_search.lower() == "strong_wolfe"


def _as_pytree(rule: Rule, dtype: jnp.dtype) -> Rule:
    if any(rule is known for known in RULES.values()):
        return jax.tree_util.Partial(rule)
    # A user's rule may read globals or close over tracers, as an objective may.
    scalar: Any = jax.ShapeDtypeStruct((), dtype)
    example = Products(**{field.name: scalar for field in dataclasses.fields(Products)})
    return stage(lambda p: coefficients(rule, p), example)
