"""Format 2: the state that `Solver` hands out.

It holds the solver's own `SearchDirection` and `Control`. A change to their fields, or to the
module of any class in them, is a new format and needs a step in `migration.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcg._checks import static
from jaxcg._vectors import Tree
from jaxcg.solver.direction import SearchDirection
from jaxcg.solver.history import History
from jaxcg.solver.state import Control

FORMAT = 2
# Orbax prints the entries that a checkpoint lacks, so this key is the advice that its user gets.
FORMAT_KEY = "if_missing_use_Solver_upgrade"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objects:
    """The leaves of `x0` that are not arrays, such as functions, as part of a tree's structure."""

    by_position: tuple[tuple[int, Any], ...] = static()


def split_objects(x: Tree) -> tuple[Tree, Objects | None]:
    """`x` with `None` in place of each leaf that is not an array, and those leaves."""
    leaves, structure = _flatten(x)
    kept = Array | np.ndarray | np.generic | None
    objects = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, kept)}
    if not objects:
        return x, None
    arrays = (None if i in objects else leaf for i, leaf in enumerate(leaves))
    return structure.unflatten(arrays), Objects(tuple(objects.items()))


def _flatten(x: Tree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(x, is_leaf=lambda node: node is None)


class Constrained(NamedTuple):
    """What a solve with constraints holds besides."""

    fun: Array
    c: Array
    lagrangian_g: Tree
    outer: Any  # its method's own state


class _Fields(NamedTuple):
    x: Tree  # without its objects
    jac: Tree
    aux: Any
    direction: SearchDirection
    control: Control
    history: History | None
    undetermined: list[Array]
    objects: Objects | None
    format: dict[str, Array]
    constrained: Constrained | None = None


class State(_Fields):
    """A solve in progress. Its leaves are all arrays, so it can be checkpointed.

    `x`, `fun`, `jac`, `aux`, `nit`, `nfev`, `njev`, `nhev` and `status` are as in `Result`, except
    that `fun`, `jac` and `aux` are estimates while `interpolated` is true. The rest is the solver's
    own.
    """

    __slots__ = ()

    @property
    def x(self) -> Tree:  # pyright: ignore[reportIncompatibleVariableOverride]
        if self.objects is None:
            return self[0]
        (leaves, structure), objects = _flatten(self[0]), dict(self.objects.by_position)
        return structure.unflatten(objects.get(i, leaf) for i, leaf in enumerate(leaves))

    @property
    def fun(self) -> Array:
        return self.control.value if self.constrained is None else self.constrained.fun

    @property
    def nit(self) -> Array:
        return self.control.nit

    @property
    def nfev(self) -> Array:
        return self.control.nfev

    @property
    def njev(self) -> Array:
        return self.control.njev

    @property
    def nhev(self) -> Array:
        return self.control.nhev

    @property
    def status(self) -> Array:
        return self.control.status

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for any reason."""
        return ~self.control.running

    @property
    def interpolated(self) -> Array:
        """Whether the value and gradient at `x` were interpolated instead of evaluated."""
        return self.control.interpolated
