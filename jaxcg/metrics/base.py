"""What the solver asks of a metric. A metric holds the options, and its memory what it learns."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Operator, Tree

Memory: TypeAlias = Any  # a pytree of arrays

DIAGONAL, DENSE, JACOBIAN = -1, -2, -3


def name_of(extent: int) -> str:
    names = {0: "none", DIAGONAL: "diagonal", DENSE: "dense", JACOBIAN: "Jacobian"}
    return names.get(extent, f"{extent} pairs")


class CurvaturePair(NamedTuple):
    s: Tree  # the step
    y: Tree  # the change in the gradient


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AtIterate:
    """A preconditioner that depends on the iterate, for `Metric.at` to bind."""

    function: Callable[[Tree, Tree], Tree]  # x, g -> z; a pytree
    x: Tree = None

    def __call__(self, g: Tree) -> Tree:
        return self.function(self.x, g)


def bound(preconditioner: Any, x: Tree) -> Any:
    varies = isinstance(preconditioner, AtIterate)
    return dataclasses.replace(preconditioner, x=x) if varies else preconditioner


class Sample(NamedTuple):
    """A trial, as a metric may sample it."""

    pair: Callable[[], CurvaturePair]  # computed only if it is called
    sy: Array  # 0 where the slopes do not give it
    moves: Array  # whether the trial becomes the iterate
    blocked: Array  # whether the edge of the domain cut its search short


class Metric(abc.ABC):
    """Where `reset` holds, a metric forgets its curvature pairs."""

    # Whether `−apply(g)` has the length of a Newton step, so that a search should try α = 1.
    is_quasi_newton: ClassVar[bool] = False
    # Whether `apply` works entry by entry, and so costs less to repeat than its result to store.
    is_elementwise: ClassVar[bool] = False

    @abc.abstractmethod
    def apply(self, memory: Memory, g: Tree) -> Tree: ...

    def at(self, x: Tree, restrict: Operator | None = None) -> "Metric":
        """The metric at this iterate, where `restrict` takes the active set from a vector."""
        return self

    def init(self, x: Tree, dtype: jnp.dtype) -> Memory:
        return None

    def update(self, memory: Memory, pair: CurvaturePair, reset: Array) -> Memory:
        """Take in the step to a new iterate."""
        return memory

    def sample(self, memory: Memory, sample: Sample, reset: Array) -> Memory:
        """In place of `update`, for a metric that skips most steps. It is shown every trial."""
        return memory

    def update_and_apply(
        self, memory: Memory, pair: CurvaturePair, reset: Array, g: Tree, scale: Array
    ) -> tuple[Memory, Tree]:
        """The new memory, and its product with `scale * g`. A metric may do both at once."""
        memory = self.update(memory, pair, reset)
        return memory, self.apply(memory, vectors.scale(scale, g))

    def breaks_conjugacy(self, memory: Memory) -> Array | bool:
        """Whether the last step changed the metric so much that CG must restart."""
        return False

    def is_blank(self, memory: Memory) -> Array | None:
        """For a quasi-Newton metric, whether it has yet to learn the length of a step."""
        return None

    @property
    def extent(self) -> int:
        """What it learns from, for a result to tell: a number of pairs, or a negative code."""
        return 0

    @property
    def users_preconditioner(self) -> Operator | None:
        """What the metric builds on, which also serves derivatives of the solution."""
        return None
