"""From a user's choices to a method. Everything that `beta="auto"` stands for is decided here."""

import dataclasses
import math
from typing import Literal, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import check_static_count, in_dtype
from jaxcg._vectors import Operator, Tree
from jaxcg.line_search import find_search
from jaxcg.line_search.base import LineSearch
from jaxcg.line_search.wolfe import InteriorWolfe, StrongWolfe, Wolfe
from jaxcg.metrics import BFGS, LBFGS, Diagonal, Identity, Metric, Preconditioner
from jaxcg.metrics.base import DENSE, DIAGONAL
from jaxcg.metrics.limits import can_be_dense, check_dense, pairs_kept
from jaxcg.rules import RULES, find_rule, formula
from jaxcg.rules.classical import dy
from jaxcg.rules.modern import hz6
from jaxcg.rules.products import Products, Rule
from jaxcg.rules.restart import Restart, keeps_to_plane, lost_orthogonality, own_restart
from jaxcg.solver.direction import Directions
from jaxcg.solver.interpolation import Interpolation, OnQuadratics
from jaxcg.spaces import Box, Space

Memory: TypeAlias = int | Literal["auto", "dense"] | None

# Choosing by cost. These were set on the design half of the benchmark of real models.
_BUDGET = 2**23  # numbers that a metric may hold, which is 64 MB in float64
_WORK_PER_PAIR = 4  # for each variable, so that the pairs cost about what the objective does
_WITH_PRECONDITIONER = 8  # times as much: a good one leaves pairs little to learn
_FEWEST_PAIRS, _MOST_PAIRS = 32, 128  # fewer barely beat a diagonal, and more barely help
_FULL_MEMORY = 1000  # pairs at most, where there is one for each variable
_ALWAYS_DENSE = 31  # variables, whose matrix costs less than the rest of a pass
# Choosing by size.
_MOST_DENSE = 200  # variables, under constraints
_MOST_WITH_MEMORY = 500_000  # up to sixteen vectors
_SMALL_PAIRS = 20  # in place of a dense matrix
_BOUNDED_PAIRS = 8
_OPTAX_PAIRS = 10  # as `optax.lbfgs` holds
# The certifier's CG. It may work for about as long as a compile takes. Without rounding, one step
# for each variable would end it.
_CERTIFYING_WORK, _STEPS_PER_VARIABLE, _FEWEST_PRODUCTS = 2**30, 10, 100

# A published rule needs a near-exact search for conjugacy. "auto" gets exact steps for free where
# they matter, on quadratic lines, and a quasi-Newton direction needs none.
_CG_C2, _QUASI_NEWTON_C2 = 0.3, 0.9
_POWELL = 0.9  # in place of Powell's 0.2, since the cap on β deals with smaller slips


def check_choices(beta: str | Rule, restart: Restart | None, memory: Memory) -> None:
    if not is_auto(beta):
        find_rule(beta, "beta", "auto")
    if not isinstance(restart, Restart | None):
        raise TypeError(
            f"restart must be None or a jaxcg.Restart(powell=..., every=...); got {restart!r}."
        )
    if isinstance(memory, str):
        if memory not in ("auto", "dense"):
            raise ValueError(f'memory must be an integer, "dense" or "auto"; got {memory!r}.')
        if memory == "dense" and not is_auto(beta):
            raise ValueError(
                'memory="dense" is BFGS, which leaves nothing for a rule in beta to do. Leave beta '
                "out, or give memory as a number of pairs."
            )
    elif memory is not None:
        check_static_count("memory", min(memory, 2**31) if type(memory) is int else memory, 0)


def choose_directions(
    beta: str | Rule,
    restart: Restart | None,
    memory: Memory,
    x: Tree,
    dtype: jnp.dtype,
    preconditioner: Operator | None = None,
    bounded: bool = False,
    work: float = 0,
    constrained: bool = False,
    stored: int | None = None,
) -> Directions:
    """A named rule gets only the memory that is asked for.

    `work` is what one evaluation costs. `stored` is the `Metric.extent` of a solve in progress,
    which keeps its metric even if that cost has changed.
    """
    n = vectors.real_size(x)
    metric: Metric = Identity() if preconditioner is None else Preconditioner(preconditioner)
    if memory == "dense":
        check_dense(x, preconditioner)
        metric = BFGS()
    elif memory and memory != "auto":
        metric = LBFGS(preconditioner, pairs_kept(memory, n, stored), not is_auto(beta))
    if not is_auto(beta):
        rule = find_rule(beta, "beta")
        named = any(rule is known for known in RULES.values())
        coefficients = formula.built_in(rule) if named else formula.traced(rule, dtype)
        return Directions(coefficients, in_dtype(restart or own_restart(rule), dtype), metric)

    if memory in (None, "auto"):
        if stored is not None:
            metric = _of_extent(stored, x, preconditioner) or metric
        elif constrained and n <= _MOST_DENSE:
            # A penalty is stiff in many directions, which a matrix learns several times sooner.
            metric = _dense(x, preconditioner)
        else:
            # CG would restart in every outer iteration, as it does at every bound.
            metric = _by_cost(x, preconditioner, bounded or constrained, work) or metric
    rule = (
        None if metric.is_quasi_newton else formula.built_in(hz6 if restart else _hz6_with_restarts)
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
    # CG cannot do without exact steps. Among bounds, they do not help a quasi-Newton method.
    needless = directions.rule is None and isinstance(space, Box)
    if needless or not space.is_straight or not isinstance(search, InteriorWolfe):
        return Interpolation()
    return OnQuadratics(eps, for_cg=restart is None and directions.rule is not None)


def products_afforded(n: int, work: float) -> int:
    """How many steps a run of the certifier's CG may take, however short the descent was."""
    affordable = min(_CERTIFYING_WORK / max(work, n, 1), _STEPS_PER_VARIABLE * n)
    return int(max(affordable, _FEWEST_PRODUCTS))


def optax_memory(beta: str | Rule, memory: Memory, has_search: bool) -> Memory:
    return _OPTAX_PAIRS if memory is None and is_auto(beta) and has_search else memory


def is_auto(beta: str | Rule) -> bool:
    return isinstance(beta, str) and beta.lower() == "auto"


def _by_cost(x: Tree, preconditioner: Operator | None, bounded: bool, work: float) -> Metric | None:
    """As many pairs as the objective pays for."""
    n = vectors.real_size(x)
    if n <= _ALWAYS_DENSE:
        return _dense(x, preconditioner)
    price = _WORK_PER_PAIR * n * (1 if preconditioner is None else _WITH_PRECONDITIONER)
    pairs = min(work / price, _BUDGET / (2 * n))
    if pairs >= n:  # these learn what a matrix would, and the variables' units as well
        return LBFGS(preconditioner, min(n, _FULL_MEMORY), under_rule=False)
    if pairs < _FEWEST_PAIRS:
        return _cheapest(n, preconditioner, bounded)
    # A power of two, so that a small change to the objective seldom changes the method.
    return LBFGS(preconditioner, 2 ** int(math.log2(min(pairs, _MOST_PAIRS))), under_rule=False)


def _of_extent(extent: int, x: Tree, preconditioner: Operator | None) -> Metric | None:
    if extent > 0:
        return LBFGS(preconditioner, extent, under_rule=False)
    if extent == DENSE:
        return _dense(x, preconditioner)
    return Diagonal() if extent == DIAGONAL and preconditioner is None else None


def _dense(x: Tree, preconditioner: Operator | None) -> Metric:
    dense = can_be_dense(x, preconditioner)
    return BFGS() if dense else LBFGS(preconditioner, _SMALL_PAIRS, under_rule=False)


def _cheapest(n: int, preconditioner: Operator | None, bounded: bool) -> Metric | None:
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
