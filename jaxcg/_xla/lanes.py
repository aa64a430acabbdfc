"""A large `vmap` on a CPU, solved a group of lanes at a time.

A group fits in cache, and a slow lane holds up only its own group. Accelerators and sharded batches
need all their lanes at once, so they are left alone.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import Tree
from jaxcg._xla.staging import stage
from jaxcg._xla.sums import is_local

T = TypeVar("T")

_SMALL_GROUP = 64
_MOST_GROUPS = 32  # so that the groups of a huge batch still have work for every core
_CACHED = 2**17  # numbers
_FEWEST_LANES = 8  # however large they are, since the objective may gain much from batching


def in_groups(solve: Callable[..., T], *args: Tree, lane_size: int) -> T:
    """`solve(*args)`, with the lanes of an enclosing `vmap` in groups.

    `lane_size` is about how many numbers a lane works on.
    """
    if not is_local(args):
        return solve(*args)
    staged = stage(solve, bound=args)
    if staged.has_effects:  # host calls and named axes involve every lane
        return staged()
    grouped = jax.custom_batching.custom_vmap(lambda staged: staged())
    grouped.def_vmap(functools.partial(_map_groups, lane_size))
    return grouped(staged)


def _count_groups(lanes: int, lane_size: int) -> int:
    if lane_size * _SMALL_GROUP > _CACHED:
        return lanes // max(_CACHED // lane_size, _FEWEST_LANES)
    return min(lanes // _SMALL_GROUP, _MOST_GROUPS)


def _map_groups(lane_size: int, lanes: Any, batched: list[Any], staged: Any) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(staged)
    varying = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

    @jax.vmap
    def solve(varying: dict[int, Array]) -> Any:
        return structure.unflatten(varying.get(i, leaf) for i, leaf in enumerate(leaves))()

    groups = _count_groups(lanes, lane_size) if isinstance(lanes, int) else 1
    if groups < 2:
        results = solve(varying)
    else:
        # At an even width, and worst at a power of two, the state's many arrays compete for the
        # same cache sets. The last lane fills the spare places.
        width = -(-lanes // groups) | 1
        members = jnp.arange(-(-lanes // width) * width).reshape(-1, width).clip(max=lanes - 1)
        results = lax.map(lambda group: solve({i: a[group] for i, a in varying.items()}), members)
        results = jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:lanes], results)
    return results, jax.tree.map(lambda _: True, results)
