"""One gradient per iteration wherever the function is quadratic along the line.

There the gradient is linear in the step, so one trial gives the line's minimiser and, by
interpolation, the gradient at it. That is how linear CG works. Only `beta="auto"` does this, and a
solve never ends on an interpolated point.

The line may stop being quadratic before its minimiser, at a wall or the edge of the domain. The
next search then fails and the point is evaluated. If it is above the start or not finite, it is
lost: the solve interpolates no more, and goes back to where its loop was entered, since it holds no
later iterate.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import static
from jaxcg._control import select
from jaxcg._vectors import Tree
from jaxcg.line_search.base import Outcome, Search, end, has_met_edge
from jaxcg.solver.limits import Limits
from jaxcg.solver.state import Control, Estimate, Phase
from jaxcg.solver.trial import Trial

# Chosen on half of CUTEst and on synthetic models.
_MOST_DRIFT = 50  # on an ill-conditioned quadratic, CG suffers from errors far below the gradient
_MOST_TRIALS = 6  # from an interpolated origin, which may be too wrong for any step to be accepted
_DEVIATION = 1e-3  # allowed, as a share of the predicted decrease
_CG_DEVIATION, _MOST_CG_DEVIATION = 3e-3, 0.1  # the same for CG
_LEAST_QUASI_NEWTON_SHARE = 1e-3
_ERROR_MARGIN = 10  # a gradient within this many times its error has cancelled
_STALE_DECREASE = 0.03  # of the worst deviation


class Jump(NamedTuple):
    """From a trial on to the line's minimiser."""

    ratio: Array  # the step there over the trial's step: 1 if there is no jump
    trial: Trial  # as it is there
    estimate: Estimate
    error: Array  # of the slope there, as a share of the origin's
    stale: Array  # whether the direction should be dropped


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interpolation:
    """None at all: every iterate is evaluated."""

    is_used = False

    def review(self, control: Control, trial: Trial) -> tuple[Control, Array | bool]:
        """If the trial is an interpolated iterate itself: the control, and whether it is lost."""
        return control, False

    def cut_short(self, control: Control, judged: Search) -> Search:
        return judged

    def jump(self, limits: Limits, control: Control, trial: Trial, age: Array) -> Jump:
        one = jnp.ones_like(trial.value)
        return Jump(one, trial, control.estimate, jnp.zeros_like(one), jnp.asarray(False))

    def onward(self, ratio: Array, old: Tree, new: Tree) -> Tree:
        """The point or gradient that the jump reaches, from the iterate's and the trial's."""
        return new

    def stretched(self, ratio: Array, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree, Tree]:
        """The same for the trial's gradient and its differences from the iterate."""
        return g, s, y

    def rechecked(self, control: Control, error: Array, gg: Array, g0g0: Array) -> Control:
        """`control`, asking for the new iterate to be evaluated if its gradient is unsafe."""
        return control


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnQuadratics(Interpolation):
    eps: float = static()
    for_cg: bool = static()  # bolder jumps, and restarts to clear the errors that they leave

    is_used = True

    def review(self, control: Control, trial: Trial) -> tuple[Control, Array]:
        checking = control.interpolated & control.is_in(Phase.ADOPT) & (control.search.step == 0)
        lost = checking & is_lost(control, trial)
        return select(lost, _abandoned(control), control), lost

    def cut_short(self, control: Control, judged: Search) -> Search:
        searching = judged.outcome == int(Outcome.SEARCHING)
        misled = control.interpolated & searching & (judged.trials >= _MOST_TRIALS)
        return end(judged, misled, Outcome.FAILED, judged.best_step)

    def jump(self, limits: Limits, control: Control, trial: Trial, age: Array) -> Jump:
        search, old = control.search, control.estimate
        decrease, deviation = -search.step * search.origin.slope, _deviation(search, trial)
        secant = search.origin.slope / (search.origin.slope - trial.slope)
        # Interpolating passes on `1 − ratio` of the old gradient's error, and adds some of its own.
        drift = jnp.abs(1 - secant) * old.drift + secant
        may_end = trial.meets_threshold | (control.nit + 1 >= limits.maxiter)
        may_end |= ~limits.has_evaluations(control, 2)
        further = jnp.maximum(secant - 1, 0) * search.step
        is_straight = ~trial.is_past_breakpoint & (further * jnp.sqrt(trial.nearness) < 1)
        if trial.longest is not None:
            is_straight &= secant * search.step <= trial.longest
        jumps = (
            control.is_in(Phase.SEARCH)
            & ~(old.abandoned | control.after_certifier | may_end)
            & (deviation <= self._allowed_deviation(secant) * decrease)
            & (secant > self._least_share)
            & (secant != 1)
            & ((secant < 1) | ~has_met_edge(search))
            & is_straight
            & (drift < min(_MOST_DRIFT, self.eps**-0.25))
        )
        ratio = jnp.where(jumps, secant, 1)
        there = trial._replace(
            value=trial.value + jnp.where(jumps, (ratio - 1) * search.step * trial.slope / 2, 0),
            slope=jnp.where(jumps, 0, trial.slope),
            stride=None if trial.stride is None else ratio * trial.stride,
        )
        estimate = old._replace(drift=jnp.where(jumps, drift, 0))
        if not self.for_cg:
            return Jump(ratio, there, estimate, jnp.zeros_like(ratio), jnp.asarray(False))

        # After steps on which the function was not quadratic, CG converges only linearly even where
        # it is. Powell's test does not notice, but the values do. A quadratic has no deviation, so
        # linear CG is never interrupted.
        worst = jnp.maximum(deviation, jnp.where(age > 0, old.worst_deviation, 0))
        stale = ratio * decrease < _STALE_DECREASE * worst
        error = 6 * ratio * jnp.abs(1 - ratio) * (deviation / decrease)  # if the line is a cubic
        return Jump(ratio, there, estimate._replace(worst_deviation=worst), error, stale)

    def onward(self, ratio: Array, old: Tree, new: Tree) -> Tree:
        def between(old: Array, new: Array) -> Array:
            further = vectors.times(1 - ratio, vectors.difference(old, new))
            return jnp.where(ratio == 1, new, (vectors.widen(new) + further).astype(new.dtype))

        return jax.tree.map(between, old, new)

    def stretched(self, ratio: Array, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree, Tree]:
        return vectors.combine(1, g, ratio - 1, y), vectors.scale(ratio, s), vectors.scale(ratio, y)

    def rechecked(self, control: Control, error: Array, gg: Array, g0g0: Array) -> Control:
        # A gradient that has cancelled is mostly error, more so across the line.
        least = jnp.maximum(_ERROR_MARGIN * error, self._least_share)
        return select(control.interpolated & (gg < least**2 * g0g0), control.asking_for(0), control)

    @property
    def _least_share(self) -> float:
        """How small an interpolated step or gradient may be, beside those that it came from."""
        # Evaluating the gradient afresh restarts CG, while BFGS loses nothing.
        return max(self.eps**0.25, 0 if self.for_cg else _LEAST_QUASI_NEWTON_SHARE)

    def _allowed_deviation(self, secant: Array) -> Array:
        if not self.for_cg:
            return _DEVIATION * jnp.minimum(secant, 1 / secant**2)
        # CG wants exact steps, and a trial near the minimiser asks little of the parabola.
        nearness = jnp.minimum(secant, 1 / secant) / jnp.abs(1 - secant)
        return jnp.minimum(_CG_DEVIATION * nearness, _MOST_CG_DEVIATION)


def initial(dtype: jnp.dtype) -> Estimate:
    zero = jnp.zeros((), dtype)
    return Estimate(drift=zero, abandoned=jnp.asarray(False), worst_deviation=zero)


def is_lost(control: Control, iterate: Trial) -> Array:
    """Whether an interpolated iterate, evaluated at last, is no place to go on from."""
    return ~iterate.is_finite | (
        iterate.value > control.progress.start_value + control.search.noise
    )


def _deviation(search: Search, trial: Trial) -> Array:
    """How far the trial's value is from that of the parabola with the two slopes, beyond noise."""
    change = search.step * (search.origin.slope + trial.slope) / 2
    return jnp.maximum(jnp.abs(trial.value - search.origin.value - change) - search.noise, 0)


def _abandoned(control: Control) -> Control:
    """No more jumps, and none of the records and failures that their estimates caused."""
    never = jnp.full_like(control.value, jnp.inf)
    return control._replace(
        estimate=control.estimate._replace(
            drift=jnp.zeros_like(never), abandoned=jnp.asarray(True)
        ),
        progress=control.progress._replace(record_value=never, record_magnitude=never),
        search=control.search._replace(outcome=jnp.int32(Outcome.ACCEPTED)),
    )
