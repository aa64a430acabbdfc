"""The outer iteration of the method of multipliers: when a subproblem ends, and the next one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first, select
from jaxcg._precision import epsilon, tolerances
from jaxcg.constrained.augmented import scales as scaling
from jaxcg.constrained.augmented.scales import Scales
from jaxcg.constrained.lagrangian import Constraints, Dual, Parts
from jaxcg.solver.status import Status, is_solved

# The textbook's values (Nocedal and Wright, algorithm 17.4; Bertsekas 1982).
_FIRST_WEIGHT, _GROWTH = 10.0, 10.0
_FAST = 0.25  # of the error, if a subproblem is to leave the penalty as it is
# These were set on Hock and Schittkowski's problems, and on chains of some hundred constraints.
_INEXACT = 0.5  # the decrease left in a subproblem, over the dual ascent from new multipliers
_DECAY = 0.01  # of the objective's unit from one to the next; its slope may vanish at the solution
_STALLED, _MOST_STALLS = 0.9, 2  # of the error; and how many in a row may be cut short
_STRAYED = 2.0  # times a constraint's scale
_NOISY = 30.0  # times the tolerance, for an error that no longer falls
_DOMINANT = -0.4  # a power of ε: how much stronger than the objective the constraints must pull
_CANCELS = 0.01  # of that pull, if the constraints pull against one another
_MOST_RETREATS, _MOST_OUTER_ITERATIONS = 6, 100


class Subproblem(NamedTuple):
    dual: Dual
    scales: Scales  # where it began
    value: Array  # of the objective there
    error: Array  # the norm of the constraints' errors there, each over its scale
    unit: Array  # of the objective; zero until it has shown a slope
    weights: Array  # a violation as large as its scale costs half this many units
    stiffening: Array  # the most by which the penalty of an active constraint has just grown
    number: Array
    stalls: Array
    retreats: Array


class End(NamedTuple):
    """Of a subproblem."""

    parts: Parts
    scales: Scales
    status: Array  # the solver's
    slope: Array  # of the Lagrangian
    was_feasible: Array  # whether any iterate has been


class Outcome(NamedTuple):
    following: Subproblem
    status: Array
    goes_back: Array  # to the iterate of least violation


def before_first(c: Array) -> Subproblem:
    """No penalty to speak of, since its size is to be learnt from the start's evaluation."""
    zero, count = jnp.zeros((), c.dtype), jnp.int32(0)
    return Subproblem(
        dual=Dual(jnp.zeros_like(c), jnp.full_like(c, jnp.finfo(c.dtype).tiny)),
        scales=scaling.blank(c),
        value=zero - jnp.inf,
        error=zero + jnp.inf,
        unit=zero,
        weights=jnp.full_like(c, _FIRST_WEIGHT),
        stiffening=zero + 1,
        number=count,
        stalls=count,
        retreats=count,
    )


def is_solved_enough(constraints: Constraints, this: Subproblem, c: Array, slope: Array) -> Array:
    """Whether new multipliers would now do more than further steps (Rockafellar 1976).

    Those are taken to meet only the objective's curvature. The solver's metric would expect far
    less of them, and subproblems that end too soon get their errors blamed on the penalty.
    """
    unit = jnp.where(this.unit > 0, this.unit, 1)
    ascent = jnp.sum(this.dual.penalties / unit * constraints.residual(c, this.dual) ** 2)
    unmet = jnp.any(constraints.errors(c, this.dual) > this.scales.tolerances)
    return unmet & ((slope / unit) ** 2 <= _INEXACT * ascent) & (this.stalls < _MOST_STALLS)


def has_strayed(constraints: Constraints, this: Subproblem, at: Parts) -> Array:
    """Whether the objective is buying its fall with violation, as it may without end."""
    far = jnp.any(constraints.violations(at.c) > _STRAYED * this.scales.constraints)
    return far & (at.value.astype(at.c.dtype) < this.value) & (this.retreats < _MOST_RETREATS)


def conclude(constraints: Constraints, this: Subproblem, end: End) -> Outcome:
    scales, precision = end.scales, constraints.precision
    errors = constraints.errors(end.parts.c, this.dual)
    multipliers = constraints.updated(end.parts.c, this.dual)
    onward = _onward(this, end, multipliers, errors)
    met = jnp.all(errors <= jnp.where(onward.stalls >= _MOST_STALLS, _NOISY, 1) * scales.tolerances)
    unbounded = end.status == int(Status.UNBOUNDED)
    ended = is_solved(end.status) | unbounded | (end.status == int(Status.LINE_SEARCH_FAILED))

    # Under a stiff penalty, rounding can hide the objective from the solver's own test.
    dominant = epsilon(precision) ** _DOMINANT
    flat = end.slope <= tolerances(precision).gradient ** 0.5 * this.unit
    # A penalty is also too stiff if its scale was measured where its constraint had no slope.
    is_stiff = (this.weights > dominant) | (this.dual.penalties > dominant * onward.dual.penalties)
    hides_objective = met & ended & ~flat & jnp.any(is_stiff)
    # Multipliers that dwarf the objective, and yet balance, show that the violation is least here.
    pull = jnp.max(jnp.abs(multipliers) * scales.constraints, initial=0)
    hopeless = (
        ended & ~met & (onward.stalls > _MOST_STALLS) & (pull > dominant * scales.objective_sum)
    )
    infeasible = hopeless & (end.slope <= _CANCELS * pull) & ~end.was_feasible

    retreats = (unbounded & ~met) | (hopeless & end.was_feasible)
    retreats = (retreats & (this.retreats < _MOST_RETREATS)) | has_strayed(
        constraints, this, end.parts
    )
    status = first(
        (~ended & (end.status != int(Status.RUNNING)), end.status),
        ((this.number == 0) | retreats, Status.RUNNING),
        ((met & ended & ~hides_objective) | unbounded, end.status),
        (infeasible, Status.INFEASIBLE),
        (hopeless | (this.number >= _MOST_OUTER_ITERATIONS), Status.LINE_SEARCH_FAILED),
        default=jnp.int32(Status.RUNNING),
    )
    goes_on = status == int(Status.RUNNING)
    following = select(hides_objective, _softened(onward, dominant), onward)
    following = select(goes_on, select(retreats, _again(this), following), this)
    return Outcome(following, status, (retreats & goes_on) | hopeless)


def _onward(this: Subproblem, end: End, multipliers: Array, errors: Array) -> Subproblem:
    """New multipliers, and a stiffer penalty on the constraints that hold progress up."""
    scales, opening = end.scales, this.number == 0
    relative = errors / scales.constraints
    error = jnp.linalg.norm(relative)
    lagging = (errors > scales.tolerances) & (
        relative >= _FAST * jnp.max(relative, initial=0, where=errors > scales.tolerances)
    )
    weights = this.weights * jnp.where(lagging & (error > _FAST * this.error), _GROWTH, 1)
    unit = jnp.maximum(scales.objective, _DECAY * this.unit)
    penalties = weights * jnp.where(unit > 0, unit, 1) / scales.constraints / scales.constraints
    # Multipliers from a subproblem without a unit would be in the wrong one.
    kept = (multipliers != 0) & ~opening & ((this.unit > 0) | (unit == 0))
    return Subproblem(
        dual=Dual(jnp.where(kept, multipliers, 0), penalties),
        scales=scales,
        value=end.parts.value.astype(error.dtype),
        error=jnp.where(opening | ((this.unit == 0) & (unit > 0)), jnp.inf, error),
        unit=unit,
        weights=weights,
        stiffening=jnp.max(jnp.where(kept, penalties / this.dual.penalties, 1), initial=1),
        number=this.number + 1,
        stalls=jnp.where(error > _STALLED * this.error, this.stalls + 1, 0),
        retreats=this.retreats,
    )


def _softened(this: Subproblem, most: float) -> Subproblem:
    factor = jnp.minimum(most / this.weights, 1)
    return this._replace(
        dual=this.dual._replace(penalties=factor * this.dual.penalties),
        weights=jnp.minimum(this.weights, most),
        error=jnp.full_like(this.error, jnp.inf),
    )


def _again(this: Subproblem) -> Subproblem:
    """From the iterate of least violation, with a stiffer penalty and no multipliers."""
    return before_first(this.weights)._replace(
        dual=Dual(jnp.zeros_like(this.weights), _GROWTH * this.dual.penalties),
        scales=this.scales,
        value=this.value,
        unit=this.unit,
        weights=_GROWTH * this.weights,
        number=this.number + 1,
        retreats=this.retreats + 1,
    )
