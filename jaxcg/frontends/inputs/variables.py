"""Between `x0` as a user writes it and the list of float arrays that the solver works on."""

import dataclasses
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import is_traced, static
from jaxcg._vectors import Tree
from jaxcg._xla import packing
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.sums import join
from jaxcg.frontends.inputs.leaves import NUMBER, children, is_leaf, which_vary
from jaxcg.solver.result import Result, WithResiduals


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variables:
    """The layout of `x0`. Its pytree leaves are the arrays in `x0` that are not optimised."""

    fixed_arrays: dict[int, Any]
    fixed_objects: tuple[tuple[int, Keyed], ...] = static()
    structure: Any = static()
    groups: tuple[tuple[packing.Slot, ...], ...] = static()  # one group per array of the solver

    @property
    def stored_apart(self) -> packing.Shapes | None:
        """The shapes of a few leaves that share one array. A `Solver`'s state keeps them apart."""
        few = len(self.groups) == 1 and 1 < len(self.groups[0]) <= packing.MANY_LEAVES
        return tuple(slot.shape for slot in self.groups[0]) if few else None

    def pack(self, tree: Tree) -> list[Array]:
        """The variable leaves of a tree shaped like `x0`, in their dtypes."""
        leaves = self.structure.flatten_up_to(tree)

        def entry(slot: packing.Slot) -> Array:
            array = as_array(leaves[slot.position], slot.dtype)
            if array.shape != slot.shape and {array.shape, slot.shape} == {(), (1,)}:
                return array.reshape(slot.shape)  # SciPy does not tell these apart
            if array.shape != slot.shape:
                raise ValueError(f"got shape {array.shape} where x0 has {slot.shape}")
            return array

        return [join([entry(slot) for slot in group]) for group in self.groups]

    def spread(self, prefix: Tree, missing: float) -> list[Array]:
        """As `pack`, for a pytree prefix of `x0` whose leaves broadcast. `None` is `missing`."""
        entries = covering(prefix, self.structure)

        def entry(slot: packing.Slot, packed: bool) -> Array:
            array = as_array(filled(entries[slot.position], missing), slot.dtype)
            array = array.reshape(()) if array.size == 1 else array
            if array.ndim == 0 and not packed:
                return array  # costs the loop no vector
            return jnp.broadcast_to(array, slot.shape)

        return [join([entry(slot, len(group) > 1) for slot in group]) for group in self.groups]

    def unpack(self, arrays: list[Array], *, with_fixed: bool = True) -> Tree:
        """The inverse of `pack`. Without the fixed leaves, `None` stands in their places."""
        leaves: list[Any] = [None] * self.structure.num_leaves
        if with_fixed:
            objects = {index: keyed.value for index, keyed in self.fixed_objects}
            for index, leaf in (self.fixed_arrays | objects).items():
                leaves[index] = leaf
        for group, array in zip(self.groups, arrays, strict=True):
            pieces = packing.split(array, tuple(slot.shape for slot in group))
            for slot, piece in zip(group, pieces, strict=True):
                leaves[slot.position] = piece
        return self.structure.unflatten(leaves)

    def restore(self, result: Result) -> Result:
        """The result with its vectors shaped like `x0`."""
        jac = self.unpack(result.jac, with_fixed=False)
        report = result._report and dataclasses.replace(result._report, groups=self.groups)
        if isinstance(result.aux, WithResiduals):
            result = dataclasses.replace(result, **result.aux._asdict())
        return dataclasses.replace(result, x=self.unpack(result.x), jac=jac, _report=report)


def covering(prefix: Tree, structure: Any) -> list[Any]:
    """For each leaf of a tree with this structure, the part of `prefix` that covers it."""
    return _spread(prefix, structure.unflatten(range(structure.num_leaves)))


def _spread(prefix: Tree, tree: Tree) -> list[Any]:
    # A node with no leaves needs no match. Optax puts such nodes in place of whole subtrees.
    count = len(jax.tree.leaves(tree))
    if prefix is None or is_leaf(prefix) or is_leaf(tree) or not count:
        return [prefix] * count
    subtrees, structure = children(tree)
    parts = structure.flatten_up_to(prefix)
    return [leaf for pair in zip(parts, subtrees, strict=True) for leaf in _spread(*pair)]


def filled(value: Any, missing: float) -> Any:
    """A number, an array or nested lists of them, with `missing` for each `None`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [filled(entry, missing) for entry in value]
    return missing if value is None else value


def is_known(leaf: Any) -> bool:
    """Whether this process can read its values now."""
    return not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)


def is_only(prefix: Tree, value: float) -> bool:
    """Whether every entry is known to be `value`, or `None`."""
    return all(
        is_known(leaf) and np.all(np.asarray(filled(leaf, value)) == value)
        for leaf in jax.tree.leaves(prefix)
    )


def as_array(leaf: Any, dtype: np.dtype) -> Array:
    """`leaf` as a strongly typed array, so that a Python number and an array compile alike."""
    if isinstance(leaf, Array) and leaf.dtype == dtype and not leaf.weak_type:
        return leaf
    return jnp.asarray(
        leaf if isinstance(leaf, Array) or is_traced(leaf) else np.asarray(leaf), dtype
    )


def is_flat_numbers(node: Any) -> bool:
    """Whether this is a list or tuple of numbers, or was one before `jit` traced it."""

    def is_number(entry: Any) -> bool:
        traced = isinstance(entry, jax.core.Tracer) and entry.weak_type and entry.shape == ()
        return traced or isinstance(entry, NUMBER)

    return type(node) in (list, tuple) and len(node) > 0 and all(map(is_number, node))


def read_start(x0: Tree) -> tuple[Variables, list[Array]]:
    """The layout of `x0`, and its variables."""
    if is_flat_numbers(x0):
        x0 = jnp.asarray(x0)
    leaves, structure = jax.tree.flatten(x0)
    slots, arrays, objects = [], {}, []
    for index, (leaf, varies) in enumerate(zip(leaves, which_vary(x0), strict=True)):
        if varies:
            if any(map(jax.export.is_symbolic_dim, jnp.shape(leaf))):
                raise ValueError(
                    f"x0 has the symbolic shape {jnp.shape(leaf)}, but the method is chosen by the "
                    "number of variables. Only the data's size, or a vmap's, may be symbolic."
                )
            dtype = jnp.result_type(leaf)
            dtype = dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)
            slots.append(packing.Slot(index, jnp.shape(leaf), dtype))
        elif isinstance(leaf, Array):
            arrays[index] = leaf
        else:
            objects.append((index, Keyed(leaf)))
    variables = Variables(arrays, tuple(objects), structure, packing.group(slots, leaves))
    return variables, variables.pack(x0)
