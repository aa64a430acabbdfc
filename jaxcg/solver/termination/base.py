"""What the solver asks of a termination test. It keeps a state of its own in `control.test`."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._vectors import Tree
from jaxcg.solver.result import is_solved
from jaxcg.solver.state import Control, Progress, SolverState
from jaxcg.solver.trial import Evaluation, Trial
from jaxcg.spaces import Space


class Verdict(NamedTuple):
    """On a new iterate."""

    test: Any
    converged: Array
    checks: Array  # whether the test wants points of its own evaluated, starting at a step of 1


class Finding(NamedTuple):
    """On one of those points."""

    test: Any
    status: Array  # RUNNING unless the check ends the solve
    resumes: Array  # whether it has failed, and a line search along its direction is to follow
    step: Array  # of the next point, or of that search's first trial


class Termination(abc.ABC):
    """A test that never checks needs only the abstract methods."""

    @abc.abstractmethod
    def init(self, dtype: jnp.dtype) -> Any: ...

    @abc.abstractmethod
    def threshold(self, test: Any) -> Array:
        """What the gradient's norm is compared with, for `Trial.meets_threshold`."""

    @abc.abstractmethod
    def at_iterate(self, control: Control, trial: Trial, n: Array, progress: Progress) -> Verdict:
        """The trial becomes the iterate. `control` is from before that, and `progress` after."""

    def at_check(self, control: Control, trial: Trial, n: Array) -> Finding:
        return Finding(control.test, control.status, jnp.asarray(True), control.search.step)

    def check_direction(
        self, space: Space, state: SolverState, last: Evaluation, trial: Trial
    ) -> Tree:
        """The direction of the check's next point, given the `last` evaluation."""
        return state.direction.d

    def is_success(self, status: Array) -> Array:
        return is_solved(status)

    def taking_over(self, test: Any) -> tuple[Any, Array]:
        """A stored state under this test's options, and whether they differ from its own."""
        return test, jnp.asarray(False)
