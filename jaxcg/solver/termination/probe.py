"""The test of whether `x` is a minimum, for when the gradient's size alone cannot say.

A gradient entry is negligible if a tiny move of `x` changes it by several times its own size. A
kink does not pass, since it only flips the sign. The probe moves each variable against its
gradient, drops those that pass, and repeats; so a stiff variable cannot hide a soft one. If any are
left at the end, a search along just those follows.

A variable moves in proportion to itself. That never passes one whose best value is zero, so later
rounds put a rising floor under the moves.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import static
from jaxcg._control import first
from jaxcg._vectors import Tree
from jaxcg.solver.precision import epsilon, tolerances
from jaxcg.solver.progress import MOST_FAILURES
from jaxcg.solver.result import Status
from jaxcg.solver.state import Control, Phase, Progress, SolverState
from jaxcg.solver.termination.base import Finding, Termination
from jaxcg.solver.trial import Evaluation, Trial
from jaxcg.spaces import Space

# All were set on the hard cases of the tests.
_ROUNDS = 9  # then one more evaluation, at x itself, gives the slope of what is left
_ROUNDS_WITHOUT_FLOOR = 3
_FLOORS = 1e-4, 1e-2, 1.0  # of the size of `x`, in the rounds after those
_CLEARING = 4  # how many times its own size an entry of the gradient must change
_ABOVE_OWN = 1.001  # a move this much longer than the variable's own was set by the floor
_GENTLE = 10  # times the root of the first move's curvature
_CANCELLED = 1e3  # a value under this many ε may be all rounding error
_STEEP = 100  # times the largest gradient on the way, as beside a pole
_FAR_DOWN = 1e3  # times the noise, as beside a pole
_TIGHTENING = 100  # of the threshold after a failed probe
_FIRST_TRIAL = 100  # of the search after it, in moves of the probe


class Probe(NamedTuple):
    """A size is the mean |x|, and a magnitude the mean |g|."""

    threshold: Array  # for the gradient's norm
    passed: Array  # whether the iterate's gradient is within it
    peak_magnitude: Array  # over the start and accepted steps
    start_size: Array
    size: Array
    round: Array  # moves made by the probe in progress
    first_slope: Array  # at its first move


@dataclasses.dataclass(frozen=True)
class Probing(Termination):
    """A test whose check is the probe."""

    precision: jnp.dtype = static()

    _LEAST_PATIENCE: ClassVar[int]
    _PATIENCE_HALVINGS: ClassVar[int]

    def init(self, dtype: jnp.dtype) -> Probe:
        zero = jnp.zeros((), dtype)
        return Probe(zero, jnp.asarray(False), zero, zero, zero, jnp.int32(0), zero)

    def threshold(self, test: Probe) -> Array:
        return test.threshold

    def _observe(
        self, control: Control, trial: Trial, n: Array, progress: Progress
    ) -> tuple[Probe, Array]:
        """The state at a new iterate, and whether progress has stalled."""
        old: Probe = control.test
        counts, size = control.at_start | control.is_in(Phase.SEARCH), trial.x_sum / n
        probe = Probe(
            threshold=old.threshold,
            passed=trial.meets_threshold,
            peak_magnitude=jnp.maximum(old.peak_magnitude, jnp.where(counts, trial.g_sum / n, 0)),
            start_size=jnp.where(control.at_start, size, old.start_size),
            size=size,
            round=jnp.zeros_like(old.round),
            first_slope=trial.slope,
        )
        nit = control.nit + jnp.int32(control.search.step > 0)
        patience = self._LEAST_PATIENCE + (nit >> self._PATIENCE_HALVINGS)
        return probe, (progress.failures == MOST_FAILURES) | (progress.idle >= patience)

    def at_check(self, control: Control, trial: Trial, n: Array) -> Finding:
        old: Probe = control.test
        # Where a function is cut off by a constant, be it NaN, it has no gradient either.
        level = trial.value <= control.value + control.search.noise
        cleared = (trial.slope == 0) & (trial.shed == 0) & level
        rounds = old.round + 1
        failed = ~cleared & (rounds > _ROUNDS)
        probe = old._replace(
            threshold=jnp.where(failed & old.passed, old.threshold / _TIGHTENING, old.threshold),
            round=rounds,
            first_slope=jnp.where(old.round == 0, trial.slope, old.first_slope),
        )
        status = jnp.where(cleared, _status_when_cleared(control, trial, n), control.status)
        step = first((rounds < _ROUNDS, 1), (failed, _FIRST_TRIAL), default=jnp.zeros_like(n))
        return Finding(probe, status, failed, step)

    def check_direction(
        self, space: Space, state: SolverState, last: Evaluation, trial: Trial
    ) -> Tree:
        """The next move, of the variables that the last has not cleared."""
        control, eps = state.control, epsilon(self.precision)
        probe: Probe = control.test
        floor = _floor(control, trial)
        gentle = probe.passed | _was_gentle(control, trial, floor, eps)
        # A value that has cancelled fails searches well before x is down to rounding.
        cancelled = (control.progress.failures > 1) & (jnp.abs(control.value) < _CANCELLED * eps)

        def move(x: Array, g: Array, probed_g: Array, d: Array) -> Array:
            limits = tolerances(x.dtype)
            share = jnp.where(probe.passed | cancelled, limits.near, limits.rounding)
            x, g, probed_g = map(vectors.widen, (x, g, probed_g))
            own = vectors.times(share, jnp.abs(x))
            cleared = jnp.isfinite(probed_g) & (jnp.abs(probed_g - g) >= _CLEARING * jnp.abs(g))
            # A floor can be a long way for a small variable, so it vouches for no larger one.
            floored = jnp.abs(d) > _ABOVE_OWN * own
            cleared &= (probe.round <= _ROUNDS_WITHOUT_FLOOR) | (gentle & floored)
            left = (probe.round == 0) | ((d != 0) & (g != 0) & ~cleared)
            reach = jnp.maximum(own, vectors.times(share, floor.astype(own.dtype)))
            # Variables with no gradient join the first move, which sets the scale of the curvature.
            return jnp.where(left, jnp.where(g == 0, 1, -jnp.sign(g)) * reach.astype(g.dtype), 0)

        g, probed_g = space.gradient(state.x, state.g), space.project(state.x, state.g, last.g)
        return space.project(
            state.x, state.g, jax.tree.map(move, state.x, g, probed_g, state.direction.d)
        )


def _floor(control: Control, trial: Trial) -> Array:
    probe: Probe = control.test
    # If the value did not notice the last move, the floor may be 1, which serves a minimum at zero.
    unnoticed = jnp.abs(trial.value - control.value) <= control.search.noise
    unnoticed &= probe.round >= _ROUNDS - 2
    size = jnp.maximum(probe.size, jnp.where(unnoticed, 1, jnp.minimum(probe.start_size, 1)))
    rises = probe.round - _ROUNDS_WITHOUT_FLOOR
    tiny = float(jnp.finfo(size.dtype).tiny)  # the first floor only keeps slopes from underflowing
    low, middle, high = _FLOORS
    share = first((rises < 0, tiny**0.2), (rises == 0, low), (rises == 1, middle), default=high)
    return jnp.maximum(share * size, tiny**0.5)


def _was_gentle(control: Control, trial: Trial, floor: Array, eps: float) -> Array:
    """Whether the last move met about as little curvature, `d·Hd`, as the first did.

    If not, it has carried a variable in small units far beyond rounding. A floor above the size of
    `x` may meet more in proportion, as long as that is lost in the value.
    """
    size, met = control.test.size, jnp.abs(trial.slope)
    lost = met <= eps * jnp.maximum(jnp.abs(control.value), 1)
    allowed = _GENTLE * jnp.sqrt(jnp.abs(control.test.first_slope))
    return jnp.sqrt(met) * size <= allowed * jnp.where(lost, jnp.maximum(floor, size), size)


def _status_when_cleared(control: Control, trial: Trial, n: Array) -> Array:
    # Beside a pole, too, a tiny move changes the gradient many times over.
    steep = trial.g_sum / n > _STEEP * control.test.peak_magnitude
    far_down = control.value < control.progress.start_value - _FAR_DOWN * control.search.noise
    return first(
        (control.test.passed, Status.CONVERGED),
        (steep & far_down, Status.LINE_SEARCH_FAILED),
        default=int(Status.WORKING_PRECISION),
    )
