"""What the solver asks of a termination test.

Its scalars are `control.test`. If it evaluates points of its own, it also has `state.check`.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._vectors import Tree
from jaxcg.solver.state import Control, Progress, SolverState
from jaxcg.solver.status import Cause, is_solved
from jaxcg.solver.trial import Evaluation, Trial

if TYPE_CHECKING:
    from jaxcg.solver.method import Method


class Verdict(NamedTuple):
    """On a new iterate."""

    test: Any
    status: Array  # RUNNING unless the test is met
    checks: Array  # whether the test wants points of its own evaluated


class Termination(abc.ABC):
    """A test that never checks needs only the abstract methods."""

    pace: ClassVar[float] = 0  # the share of the noise that an iteration must gain, on average

    @abc.abstractmethod
    def init(self, dtype: jnp.dtype) -> Any: ...

    @abc.abstractmethod
    def threshold(self, test: Any) -> Array:
        """What the gradient's norm is compared with, for `Trial.meets_threshold`."""

    @abc.abstractmethod
    def at_iterate(self, control: Control, trial: Trial, n: Array, progress: Progress) -> Verdict:
        """The trial becomes the iterate. `control` is from before that, and `progress` after."""

    @property
    def needs_stride(self) -> bool:
        return False

    def blank_check(self, method: "Method", x: Tree) -> Any:
        return None

    def check(
        self, method: "Method", state: SolverState, last: Evaluation, begins: Array
    ) -> SolverState:
        """Take in the `last` point, unless the check only `begins`. Name the next, or end."""
        return state

    def is_success(self, status: Array) -> Array:
        return is_solved(status)

    def cause(self, test: Any) -> Array:
        """What made searches fail, as a `Cause`."""
        return jnp.int32(Cause.UNKNOWN)

    def taking_over(self, test: Any, status: Array) -> tuple[Any, Array]:
        """A stored state under this test's options, and whether it must be judged again."""
        return test, jnp.asarray(False)
