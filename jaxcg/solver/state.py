"""What the solver carries from pass to pass. Users store it: see `checkpoint/state.py`."""

import enum
import pickle
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._vectors import Tree
from jaxcg.line_search.base import Search
from jaxcg.rules.audit import Audit
from jaxcg.solver.direction import SearchDirection
from jaxcg.solver.history import History
from jaxcg.solver.status import Status


class Phase(enum.IntEnum):
    """What the solver does next."""

    ADOPT = 0  # a point to take as it is: the start, or the best of a search that was cut short
    SEARCH = 1  # a trial point of the line search
    CERTIFY = 2  # no pass: the iterate waits for the certifier


class Progress(NamedTuple):
    """How the solve has fared. A magnitude is the mean |g|."""

    start_value: Array
    record_value: Array
    record_magnitude: Array
    noise: Array  # the largest rounding error seen in values
    idle: Array  # iterations since the last record or run of the certifier
    failures: Array  # failed searches since the last record


class Estimate(NamedTuple):
    """What interpolating iterates has left behind."""

    drift: Array  # how much it has amplified errors in the gradient; 0 if that was evaluated
    abandoned: Array  # whether it has been given up
    worst_deviation: Array  # of a parabola to any line since the last restart


class Control(NamedTuple):
    """The scalars that decide what the solver does next."""

    value: Array
    nit: Array
    nfev: Array
    njev: Array
    nhev: Array
    status: Array
    phase: Array
    search: Search  # from the iterate; its `step` is that of the next evaluation
    after_certifier: Array  # whether the direction is the certifier's, and not the rule's
    progress: Progress
    estimate: Estimate
    test: Any  # the termination test's own

    def is_in(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def asking_for(self, step: Array | float) -> "Control":
        """This control, with the point at `step` to be adopted next. Zero is the iterate itself."""
        search = self.search._replace(step=jnp.zeros_like(self.search.step) + step)
        return self._replace(phase=jnp.full_like(self.phase, int(Phase.ADOPT)), search=search)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def is_waiting(self) -> Array:
        """Whether the certifier is to judge the iterate before any further pass."""
        return self.running & self.is_in(Phase.CERTIFY)

    @property
    def at_start(self) -> Array:
        """Whether the evaluation just counted was that of `x0`."""
        return self.nfev == 1

    @property
    def descent(self) -> Array:
        """By how much the value has fallen since the start."""
        return jnp.maximum(self.progress.start_value - self.value, 0)

    @property
    def interpolated(self) -> Array:
        """Whether the iterate's value and gradient are estimates."""
        return self.estimate.drift > 0


class SolverState(NamedTuple):
    x: Tree
    g: Tree  # the objective's whole gradient, conjugated so that it points uphill
    aux: Any
    direction: SearchDirection
    control: Control
    history: History | None
    undetermined: Tree  # once the certifier has ended the solve, the variables that it found flat
    audit: Audit | None = None  # kept up only if the solve starts with one


def __getattr__(name: str) -> None:
    if name == "State":  # which pickle looks for here, and would only report as missing
        raise pickle.UnpicklingError(
            "This state was pickled by jaxcg 0.2.0. Open it with "
            "solver.upgrade(jaxcg.checkpoint.unpickle(data), x0, *args)."
        )
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
