"""Control flow that also holds inside `shard_map` and under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
Tree: TypeAlias = Any


def varying_axes(tree: Tree) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which some leaf differs between devices."""
    leaves = jax.tree.leaves(tree)
    types = (t if isinstance(t, jax.core.ShapedArray) else jax.typeof(t) for t in leaves)
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def is_split(leaf: Array) -> bool:
    """Whether the leaf's type says that it is sharded, as it does on a mesh with explicit axes."""
    return any(axis is not None for axis in jax.typeof(leaf).sharding.spec)


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying along `axes`, as a loop's carry must be from its start."""

    def mark(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def on_mesh_of(x: Tree, tree: T) -> T:
    """`tree` with its constants placed on the mesh of `x`, if that has explicit axes."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(x)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]

    def place(leaf: Array) -> Array:
        # vmap over a sharded axis cannot batch a constant that belongs to no mesh.
        homeless = explicit and jax.typeof(leaf).sharding.mesh.empty
        return jax.reshard(leaf, jax.NamedSharding(explicit[0], jax.P())) if homeless else leaf

    return jax.tree.map(place, tree)


def like(new: T, old: T) -> T:
    """`new` with the types of `old`."""
    cast = jax.tree.map(lambda a, b: a if a is b else jnp.asarray(a).astype(b.dtype), new, old)
    return vary(cast, varying_axes(old))


def when(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if the condition holds, and otherwise `state` at no cost."""
    return lax.cond(condition, lambda: like(change(state), state), lambda: state)


def rarely(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`when`, for a change that a batch should skip unless some lane needs it."""
    # Under vmap both sides of a branch run, unless all lanes share its condition.
    return when(lane_max(condition), lambda old: in_own_lanes(condition, change, old), state)


def repeat(
    going: Callable[[T], Array], change: Callable[[T], T], start: T, x: Tree, in_step: bool = False
) -> T:
    """`lax.while_loop`, for a state that differs between devices and lanes as `x` does.

    Lanes share one condition, since JAX allows no host call in a loop where they do not. Each is
    held still once it has ended, unless all are `in_step` and end together.
    """
    start = vary(on_mesh_of(x, jax.tree.map(jnp.asarray, start)), varying_axes(x))

    def body(state: T) -> T:
        return like(change(state), state) if in_step else in_own_lanes(going(state), change, state)

    return lax.while_loop(lambda state: lane_max(going(state)), body, in_every_lane(start, x))


def in_own_lanes(condition: Array, change: Callable[[T], T], old: T) -> T:
    """`change(old)` in the lanes where the condition holds, as it must in one at least."""
    new, (leaves, structure) = jax.tree.leaves(like(change(old), old)), jax.tree.flatten(old)
    changed = {i: (a, leaves[i]) for i, a in enumerate(new) if a is not leaves[i]}
    chosen = _in_lanes(condition, changed)
    return structure.unflatten(chosen.get(i, leaf) for i, leaf in enumerate(leaves))


def select(condition: Array, a: T, b: T) -> T:
    """`optax.tree.where`, but leaves that are the same on both sides cost nothing."""
    return jax.tree.map(lambda p, q: p if p is q else jnp.where(condition, p, q), a, b)


def first(*cases: tuple[Any, Any], default: Any) -> Array:
    """The value of the first `(condition, value)` that holds."""
    for condition, value in reversed(cases):
        default = jnp.where(condition, _plain(value), _plain(default))
    return default


def entry(table: Array, index: Array) -> Array:
    """`table[index]`, which JAX would refuse in a batch that is explicitly sharded."""
    return jnp.sum(jnp.where(jnp.arange(len(table), dtype=index.dtype) == index, table, 0))


def _plain(value: Any) -> Any:
    # JAX takes an IntEnum for a strongly typed int64.
    return int(value) if isinstance(value, int) else value


@jax.custom_batching.custom_vmap
def lane_max(value: Array) -> Array:
    """The largest of a flag or a count over the lanes of every enclosing `vmap`."""
    return value


@jax.custom_jvp
def _in_lanes(condition: Array, choices: dict[int, tuple[Array, Array]]) -> dict[int, Array]:
    """`_choose`, where the condition must hold in some lane. A lone solve need not keep both."""
    return _firsts(condition, choices)


_in_lanes.defjvp(lambda primals, tangents: jax.jvp(_choose, primals, tangents))


def _choose(condition: Array, choices: Any) -> Any:
    return {key: jnp.where(condition, *pair) for key, pair in choices.items()}


@jax.custom_batching.custom_vmap
def _firsts(_condition: Array, choices: Any) -> Any:
    return {key: new for key, (new, _) in choices.items()}


@_firsts.def_vmap
def _choose_by_lane(size: int, batched: Any, condition: Array, choices: Any) -> tuple[Any, Any]:
    return _over_lanes(_choose, size, batched)(condition, choices), dict.fromkeys(choices, True)


@lane_max.def_vmap
def _reduce_lanes(_size: int, _batched: list[bool], value: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(value, axis=0, initial=jnp.zeros((), value.dtype))), False


def in_every_lane(carry: T, inputs: Tree) -> T:
    """`carry`, batched throughout if any of it or of `inputs` is.

    Otherwise `vmap` traces a loop again each time that it finds more of the carry to be batched.
    """
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if not isinstance(leaf, jax.Ref)]
    return _batched_as(carry, arrays)


@jax.custom_jvp
def _batched_as(carry: Tree, inputs: list[Array]) -> Tree:
    return _spread(carry, inputs)


# Reverse mode could not part the values of `_spread` from their tangents.
_batched_as.defjvp(lambda primals, tangents: (_spread(*primals), tangents[0]))


@jax.custom_batching.custom_vmap
def _spread(carry: Tree, _inputs: list[Array]) -> Tree:
    return carry


@_spread.def_vmap
def _spread_over_lanes(size: int, batched: Any, carry: Tree, inputs: Any) -> tuple[Tree, Any]:
    spread = _over_lanes(lambda carry, _: carry, size, batched)(carry, inputs)
    return _spread(spread, inputs), jax.tree.map(lambda _: True, carry)


def _over_lanes(function: Callable[..., T], size: int, batched: Any) -> Callable[..., T]:
    """`vmap`, for arguments as a `custom_vmap` rule gets them."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    return jax.vmap(function, axes, axis_size=size)
