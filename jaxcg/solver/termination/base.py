"""What the solver asks of a termination test.

Its scalars are `control.test`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.certify.finding import Summary
from jaxcg.solver.state import Control, Progress
from jaxcg.solver.status import Cause, is_solved
from jaxcg.solver.trial import Trial


class Assessment(NamedTuple):
    """Of a new iterate."""

    test: Any
    status: Array  # RUNNING unless the test is met
    certifies: Array  # whether the certifier is to judge it


class Termination(abc.ABC):
    """A test that never certifies needs only the abstract methods."""

    pace: ClassVar[float] = 0  # the mean decrease that an iteration must make, over the noise
    seeks_lower: ClassVar[bool] = False  # whether the certifier is to look for a way off a saddle

    @abc.abstractmethod
    def init(self, dtype: jnp.dtype) -> Any: ...

    @abc.abstractmethod
    def threshold(self, test: Any) -> Array:
        """What the gradient's norm is compared with, for `Trial.meets_threshold`."""

    @abc.abstractmethod
    def at_iterate(
        self, control: Control, trial: Trial, n: Array, progress: Progress
    ) -> Assessment:
        """The trial becomes the iterate. `control` is from before that, and `progress` after."""

    @property
    def needs_stride(self) -> bool:
        return False

    def known_noise(self, test: Any) -> Array | float:
        return 0.0

    def products_allowed(self, control: Control) -> Array:
        """For each run of the certifier's CG."""
        return control.nfev

    def conclude(self, control: Control, finding: Summary) -> Control:
        """End the solve, or go on along the certifier's step."""
        return control

    def is_success(self, status: Array) -> Array:
        return is_solved(status)

    def cause(self, test: Any) -> Array:
        """What made searches fail, as a `Cause`."""
        return jnp.int32(Cause.UNKNOWN)

    def taking_over(self, test: Any, status: Array) -> tuple[Any, Array]:
        """A stored state under this test's options, and whether it must be judged again."""
        return test, jnp.asarray(False)
