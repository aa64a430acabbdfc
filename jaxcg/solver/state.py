"""What the loop is given, and what it carries."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._staging import Staged, static
from jaxcg._vectors import Tree
from jaxcg.line_search.base import LineSearch, Search
from jaxcg.solver.bounds import Box
from jaxcg.solver.direction import Direction, Steering
from jaxcg.solver.history import History
from jaxcg.solver.result import Result, Status


class Report(NamedTuple):
    """What a monitor is told after each pass."""

    result: Result
    moved: Array
    gradient_norm: Array
    threshold: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Criteria:
    """What the solver's decisions go by. It holds only scalars."""

    line_search: LineSearch
    gtol: Array | None
    maxiter: Array
    maxfev: Array | None
    n: Array  # the number of variables, in the dtype of the solver's scalars
    precision: jnp.dtype = static()  # the dtype that limits the accuracy
    shortcuts: bool = static()
    tracks_misfit: bool = static()  # bolder shortcuts, and restarts to clear what errors they leave

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.precision).eps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Everything that stays fixed during a solve."""

    objective: Staged  # x -> value, gradient (conjugated, so it points uphill), aux
    value_only: Staged | None  # for searches that backtrack
    curvature: Staged | None  # for searches that start from Newton's step
    box: Box | None
    steering: Steering
    criteria: Criteria
    monitor: Callable[[Report], Array] | None
    norm: float = static()
    history_length: int = static()

    @property
    def dtype(self) -> jnp.dtype:
        """The dtype of the solver's scalars."""
        return self.criteria.n.dtype


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    TAKE = 0  # a point to adopt as it is: the start, or the best of a search that was cut short
    SEARCH = 1
    PROBE = 2  # a test of whether x is a minimum


class Watch(NamedTuple):
    """What the stopping tests remember. A size is the mean |x|, and a magnitude the mean |g|."""

    threshold: Array  # for the gradient's norm
    start_value: Array
    peak_magnitude: Array  # over the start and accepted steps
    start_size: Array
    size: Array
    record_value: Array
    record_magnitude: Array
    noise: Array  # the largest rounding error seen in values
    idle: Array  # iterations since the last record
    failures: Array  # failed searches since the last record
    passed: Array  # whether the gradient is within the threshold
    probing: Array  # whether the direction comes from a probe


class Control(NamedTuple):
    """The scalars that decide what the solver does next."""

    value: Array
    nit: Array
    nfev: Array
    njev: Array
    status: Array
    phase: Array
    # How much interpolation has amplified errors in the gradient: 0 if it was evaluated, and −1
    # once interpolation has been given up.
    drift: Array
    search: Search
    watch: Watch

    def is_in(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def at_iterate(self) -> "Control":
        """This control, asking for the iterate itself to be evaluated next."""
        search = self.search._replace(step=jnp.zeros_like(self.search.step))
        return self._replace(phase=jnp.full_like(self.phase, int(Phase.TAKE)), search=search)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def interpolated(self) -> Array:
        return self.drift > 0


class State(NamedTuple):
    """A solve in progress: arrays only, so it can be checkpointed.

    `x`, `fun`, `jac`, `aux`, `nit`, `nfev`, `njev` and `status` are as in `Result`, except that
    `fun`, `jac` and `aux` are estimates while `interpolated` is true. The rest is the solver's own.
    """

    x: Tree
    jac: Tree
    aux: Any
    direction: Direction
    control: Control
    history: History | None

    @property
    def fun(self) -> Array:
        return self.control.value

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
