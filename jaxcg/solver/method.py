"""From a user's choices to a method, and what `beta="auto"` stands for."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._checks import check_static_count
from jaxcg._staging import stage
from jaxcg._vectors import Tree
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch
from jaxcg.line_search.wolfe import StrongWolfe, Wolfe
from jaxcg.rules import RULES, find_rule
from jaxcg.rules.products import Products, Rule, coefficients
from jaxcg.rules.restart import Restart, own_restart
from jaxcg.solver.direction import Steering

DENSE_LIMIT = 200  # variables; the matrix costs n² per iteration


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
        check_static_count("memory", memory, 0)


def automatic_memory(x: Tree, preconditioned: bool) -> tuple[bool, int]:
    """Whether `"auto"` holds a dense metric for these variables and, if not, how many pairs."""
    leaves = jax.tree.leaves(x)
    n = sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in leaves)
    if n <= DENSE_LIMIT and not preconditioned:
        return True, 0
    return False, 10 if n <= 999 else 0


def takes_shortcuts(beta: str | Rule, line_search: str | LineSearch, steering: Steering) -> bool:
    default_search = isinstance(line_search, str) and line_search.lower() == "strong_wolfe"
    return is_auto(beta) and default_search and not steering.has_memory and True


def choose_steering(
    beta: str | Rule, restart: Restart | None, pairs: int, dtype: jnp.dtype, *, dense: bool = False
) -> Steering:
    if is_auto(beta) and (dense or pairs):
        return Steering(None, restart or Restart(powell=None), pairs=pairs, dense=dense)
    if is_auto(beta):
        rule, own = RULES["hz6"], Restart(powell=None)
    else:
        rule = find_rule(beta, "beta")
        own = own_restart(rule)
    return Steering(_as_pytree(rule, dtype), restart or own, pairs=pairs)


def choose_search(line_search: str | LineSearch, beta: str | Rule, has_memory: bool) -> LineSearch:
    """Options are taken as given; a name gets the settings that suit the directions."""
    search = find_search(line_search)
    if not isinstance(line_search, str) or not isinstance(search, StrongWolfe | Wolfe):
        return search
    if has_memory:
        c2 = 0.7 if is_auto(beta) else search.c2
        return dataclasses.replace(search, c2=c2, first_trial="one")
    return dataclasses.replace(search, c2=0.1, first_trial="same_curvature")


def _as_pytree(rule: Rule, dtype: jnp.dtype) -> Rule:
    if any(rule is known for known in RULES.values()):
        return jax.tree_util.Partial(rule)
    # A user's rule may read globals or close over tracers, as an objective may.
    scalar = jax.ShapeDtypeStruct((), dtype)
    example = Products(**{field.name: scalar for field in dataclasses.fields(Products)})
    return stage(lambda p: coefficients(rule, p), example)
