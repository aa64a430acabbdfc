"""A user's `manifold`, as functions of all the variables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import is_traced
from jaxcg._vectors import Tree
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.staging import call_compiled, stage
from jaxcg.frontends.inputs.diagnosis import explaining
from jaxcg.frontends.inputs.variables import Variables, covering
from jaxcg.manifolds import Manifold
from jaxcg.metrics.base import AtIterate
from jaxcg.spaces import Curved, Flat, Space
from jaxcg.spaces.curved import Geometry


@dataclasses.dataclass(frozen=True)
class Manifolds:
    """Which leaves are on which manifold."""

    kinds: dict[int, Manifold]  # by the leaf's position
    structure: Any  # of `x0`
    unpack: Callable[[Tree], Tree]  # from the solver's vectors to trees like `x0`
    pack: Callable[[Tree], Tree]

    @classmethod
    def of_variables(cls, manifold: Any, variables: Variables) -> "Manifolds | None":
        shapes = {slot.position: slot.shape for group in variables.groups for slot in group}
        return cls._read(manifold, variables.structure, shapes, variables.unpack, variables.pack)

    @classmethod
    def of_params(cls, manifold: Any, params: Tree) -> "Manifolds | None":
        leaves, structure = jax.tree.flatten(params)
        shapes = dict(enumerate(map(jnp.shape, leaves)))
        return cls._read(manifold, structure, shapes, lambda tree: tree, lambda tree: tree)

    @classmethod
    def _read(
        cls, manifold: Any, structure: Any, shapes: dict[int, tuple[int, ...]], *packing: Any
    ) -> "Manifolds | None":
        if manifold is None:
            return None
        try:
            entries = covering(_as_leaves(manifold), structure)
        except ValueError as error:
            raise ValueError(
                f"manifold must be one manifold, or a prefix of x0: {error}"
            ) from error
        kinds = {
            i: _only(entries[i], _name(structure, i)) for i in shapes if entries[i] is not None
        }
        for i, kind in kinds.items():
            try:
                kind._check_shape(shapes[i])
            except ValueError as error:
                raise ValueError(
                    f"{kind} takes {error}, but {_name(structure, i)} has shape {shapes[i]}."
                ) from None
        return cls(kinds, structure, *packing) if kinds else None

    def space(self, x: Tree, rest: Space) -> Space:
        v = jax.tree.map(vectors.widen, x)
        retract = self._leafwise(lambda kind, x, v: kind.retract(x, v), jnp.add)

        def carry(x: Tree, v: Tree, d: Tree) -> Tree:
            reached, velocity = jax.jvp(functools.partial(retract, x), (v,), (d,))
            return project(reached, velocity)

        def turn(x: Tree, g: Tree, v: Tree) -> Tree:
            return jax.jvp(lambda x: project(x, g), (x,), (optax.tree.cast_like(v, x),))[1]

        project = self._leafwise(lambda kind, x, v: kind.project(x, v), lambda _, v: v)
        nearest = self._leafwise(lambda kind, x: kind._nearest(x), lambda x: x)
        means = self._leafwise(lambda _, v: jnp.full_like(v, jnp.mean(jnp.abs(v))), jnp.zeros_like)
        with explaining("manifold"):
            functions = (nearest, x), (retract, x, v), (carry, x, v, v), (project, x, v)
            functions += (turn, x, v, v), (means, v)
            staged = [stage(*function).safe_to_batch() for function in functions]
        return Curved(Geometry(*staged), rest)

    def metric(self, x: Tree) -> AtIterate | None:
        """The manifolds' own metrics as a preconditioner, unless all are Euclidean."""
        if all(type(kind)._raise_index is Manifold._raise_index for kind in self.kinds.values()):
            return None
        apply = self._leafwise(lambda kind, x, g: kind._raise_index(x, g), lambda _, g: g)
        return AtIterate(stage(apply, x, jax.tree.map(vectors.widen, x)))

    def check_start(self, space: Any, x: Tree) -> None:
        """Raise where the values are known; traced ones get a status instead."""
        if is_traced(x, space):
            return
        _, entered = call_compiled(Curved.enter, space, x)
        if is_traced(entered) or entered:
            return
        leaves = self.structure.flatten_up_to(self.unpack(space.geometry.nearest(x)))
        i = next(i for i in self.kinds if not jnp.all(jnp.isfinite(leaves[i])))
        kind = self.kinds[i]
        raise ValueError(
            f"{_name(self.structure, i)} cannot be put on {type(kind).__name__}: {kind._BAD_START}."
        )

    def refuse(self, option: str, positions: set[int]) -> None:
        """Raise if `option`, which applies to the leaves at these positions, meets a manifold."""
        for i in positions & self.kinds.keys():
            raise ValueError(
                f"{option} and manifold both apply to {_name(self.structure, i)}. Give that leaf "
                "None in one of them; other leaves may have either."
            )

    def _leafwise(self, curved: Callable[..., Array], flat: Callable[..., Array]) -> Callable:
        def on_leaf(i: int, *leaves: Any) -> Any:
            if not (isinstance(leaves[0], Array) and jnp.issubdtype(leaves[0].dtype, jnp.inexact)):
                return leaves[0]  # not a variable
            leaves = tuple(map(vectors.widen, leaves))
            if i not in self.kinds:
                return flat(*leaves)
            result = jnp.asarray(curved(self.kinds[i], *leaves))
            if result.shape != leaves[0].shape:
                raise ValueError(
                    f"The methods of {type(self.kinds[i]).__name__} must keep the shape of "
                    f"{_name(self.structure, i)}, {leaves[0].shape}; got {result.shape}."
                )
            return result.astype(leaves[0].dtype)

        def on_all(*trees: Tree) -> Tree:
            rows = zip(*(self.structure.flatten_up_to(self.unpack(t)) for t in trees), strict=True)
            results = self.structure.unflatten(on_leaf(i, *row) for i, row in enumerate(rows))
            return jax.tree.map(vectors.widen, self.pack(results))

        return on_all


def space_of(manifold: Any, params: Tree) -> Space:
    """For optax's parameters."""
    manifolds = Manifolds.of_params(manifold, params)
    return Flat() if manifolds is None else manifolds.space(params, Flat())


def check_params(manifold: Any, params: Tree) -> None:
    if manifolds := Manifolds.of_params(manifold, params):
        manifolds.check_start(manifolds.space(params, Flat()), params)


def check_manifold(manifold: Any) -> None:
    for leaf in jax.tree.leaves(_as_leaves(manifold)):
        if not isinstance(leaf.value, Manifold):
            raise TypeError(
                "manifold must be an instance such as jaxcg.manifolds.Sphere(), or a pytree of "
                f"those and None; got {leaf.value!r}."
            )


def _as_leaves(manifold: Any) -> Tree:
    """A user's manifold may be a pytree itself."""
    return jax.tree.map(Keyed, manifold, is_leaf=lambda node: isinstance(node, Manifold))


def _only(entry: Any, name: str) -> Manifold:
    if not isinstance(entry, Keyed):
        raise ValueError(f"manifold must be a prefix of x0, but has several entries for {name}.")
    return entry.value


def _name(structure: Any, position: int) -> str:
    paths = jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))
    return "x0" + jax.tree_util.keystr(paths[position][0])
