"""Format 1: the state of the optax links. No name or field may change, nor this module's name.

It also holds `Line` and `LastStep` as they are. To change one of those, first copy it here.
"""

from collections import namedtuple
from typing import NamedTuple

from jax import Array

from jaxcg._vectors import Tree
from jaxcg.line_search.first_trial import LastStep, Line


class Dense(NamedTuple):
    inverse_hessian: Array
    learnt: Array


class Pairs(NamedTuple):
    s: Tree
    y: Tree
    r_inverse: Array
    gamma: Array
    learnt: Array


class Heading(NamedTuple):
    line: Line
    gg: Array
    beta: Array
    age: Array


class Direction(NamedTuple):
    d: Tree
    heading: Heading
    memory: Dense | Pairs | None


class ScaleByCGState(NamedTuple):
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    previous_params: Tree
    previous_updates: Tree
    direction: Direction


class ScaleByCGValueState(NamedTuple):
    """In place of `ScaleByCGState`, for a rule that reads the values."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    previous_params: Tree
    previous_updates: Tree
    direction: Direction
    previous_value: Array


class LineSearchInfo(NamedTuple):
    num_linesearch_steps: Array  # values computed in the last update
    failed: Array  # whether it ended without meeting its conditions


class ScaleByLineSearchState(NamedTuple):
    learning_rate: Array
    value: Array
    grad: Tree
    info: LineSearchInfo
    last_step: LastStep
    noise: Array  # the rounding error in values that the last failed search saw
    searches: Array


# A `Solver`'s state in this format, for pickle to find. `Solver.upgrade` reads it.
State = namedtuple("State", "x jac aux direction control history")
Control = namedtuple("Control", "value nit nfev njev status phase drift search watch")
Diagonal = namedtuple("Diagonal", "weights ss yy learnt")
Watch = namedtuple(
    "Watch",
    "threshold start_value peak_magnitude start_size size record_value record_magnitude noise idle "
    "failures passed probing",
)
