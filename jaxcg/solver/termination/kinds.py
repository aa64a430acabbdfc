"""The two tests: the gradient against `gtol`, and the default. Both certify after a stall."""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._checks import static
from jaxcg._control import first, select
from jaxcg._precision import epsilon, tolerances
from jaxcg.certify import finding as findings
from jaxcg.certify.finding import Summary
from jaxcg.line_search.base import aimed, unexplained_jump
from jaxcg.solver import progress as progresses
from jaxcg.solver.state import Control, Phase, Progress
from jaxcg.solver.status import Cause, Status
from jaxcg.solver.termination import record
from jaxcg.solver.termination.base import Assessment, Termination
from jaxcg.solver.termination.record import Record
from jaxcg.solver.termination.small_steps import SmallSteps
from jaxcg.solver.trial import Trial

# All were set on the hard cases of the tests.
_RESOLVED = 100  # times the noise, for a decrement to be clearly more
_CONVERGING = 1 / 4  # of the last decrement; on an exponential tail, Newton's step leaves 1/e
_FRUITLESS, _MOST_FRUITLESS = 2, 6  # findings before the last; the second, while decrements shrink
_TIGHTENING = 100  # of the threshold, after the certifier has found a way on
_STEEP = 100  # times the largest gradient on the way, as beside a pole
_FAR_DOWN = 10  # times the noise, as beside a pole


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Certifying(Termination):
    small_steps: SmallSteps
    precision: jnp.dtype = static()

    _LEAST_PATIENCE: ClassVar[int]  # iterations without a record
    _PATIENCE_HALVINGS: ClassVar[int]  # of the iterations so far, which are added
    _TRIES: ClassVar[int]  # Newton steps that must have come to nothing before noise is blamed

    @abc.abstractmethod
    def _is_resolved(self, control: Control, finding: Summary) -> Array:
        """At a minimum, whether Newton's step is not worth trying."""

    @abc.abstractmethod
    def _resumed(self, control: Control) -> Control:
        """`control` is about to go along the certifier's step."""

    def init(self, dtype: jnp.dtype) -> Record:
        return record.initial(dtype)

    def threshold(self, test: Record) -> Array:
        return test.threshold

    def cause(self, test: Record) -> Array:
        return test.cause

    @property
    def needs_stride(self) -> bool:
        return self.small_steps.xtol is not None

    def taking_over(self, test: Record, status: Array) -> tuple[Record, Array]:
        return test, self.small_steps.overturn(status, test)

    def known_noise(self, test: Record) -> Array:
        return test.jump

    def conclude(self, control: Control, finding: Summary) -> Control:
        old: Record = control.test
        noise, decrement = finding.noise, finding.decrement

        def found(verdict: findings.Verdict) -> Array:
            return finding.verdict == int(verdict)

        # The value's own rounding can hide a long step's decrease, but not from the gradient.
        hidden = finding.is_long & (noise.in_gradient < noise.value)
        promising = (decrement < _CONVERGING * old.decrement) | hidden
        stuck = (old.fruitless >= self._TRIES) & ~(promising & (old.fruitless < _MOST_FRUITLESS))
        is_final = stuck | self._is_resolved(control, finding)
        settled, plateau = (is_final & found(findings.Verdict[n]) for n in ("MINIMUM", "PLATEAU"))
        # The value still falls, ever more slowly, as the variables grow.
        escapes = settled & finding.runs_off & (decrement > _RESOLVED * noise.level)
        # Beside a pole, too, rounding `x` changes the value by more than Newton's step would.
        pole = (old.steepness > _STEEP) & (control.descent > _FAR_DOWN * noise.value)
        # Searches have failed here, and the certifier has no other step to try.
        dead_end = found(findings.Verdict.UNKNOWN) & ~(finding.slope < 0)
        dead_end &= control.progress.failures >= progresses.MOST_FAILURES
        status = first(
            (
                plateau | dead_end | (pole & ~found(findings.Verdict.DESCENT)),
                Status.LINE_SEARCH_FAILED,
            ),
            (
                escapes & (old.decrement > 0) & (old.decrement <= _RESOLVED * decrement),
                Status.UNBOUNDED,
            ),
            (escapes, Status.RUNNING),
            (settled & old.passed, Status.CONVERGED),
            (settled, Status.WORKING_PRECISION),
            (stuck & (old.fruitless >= _FRUITLESS), Status.LINE_SEARCH_FAILED),
            default=jnp.int32(Status.RUNNING),
        )
        progress = control.progress._replace(
            noise=noise.level, idle=jnp.int32(0), failures=jnp.minimum(control.progress.failures, 1)
        )
        cause = first(
            (plateau, Cause.PLATEAU),
            (pole & (old.cause != int(Cause.EDGE)), Cause.POLE),
            default=old.cause,
        )
        test = old._replace(decrement=decrement, fruitless=old.fruitless + 1, cause=cause)
        control = control._replace(status=status, progress=progress, test=test)
        one = jnp.ones_like(decrement)
        search = progresses.new_search(self.precision, control, finding.slope, one, control.value)
        onward = control._replace(
            phase=jnp.int32(Phase.SEARCH), search=search, after_certifier=jnp.asarray(True)
        )
        is_lower = found(findings.Verdict.LOWER)
        adopted = onward.asking_for(jnp.where(is_lower, one, 0))
        onward = select(is_lower | ~(finding.slope < 0), adopted, onward)
        # If the solve ends, the search that it does not make holds the decrement for its message.
        last = aimed(search, -2 * decrement, search.step)
        return select(control.running, self._resumed(onward), control._replace(search=last))

    def _observe(
        self, control: Control, trial: Trial, n: Array, progress: Progress, advanced: Array
    ) -> tuple[Record, Array]:
        """The record at a new iterate, and whether progress has stalled."""
        old: Record = control.test
        counts, magnitude = control.at_start | control.is_in(Phase.SEARCH), trial.g_sum / n
        failed = progress.failures > control.progress.failures
        decrease = control.value - trial.value
        enough = jnp.maximum(old.decrement / 2, 2 * progress.noise)
        advanced |= control.after_certifier & (decrease > enough)
        # The decrease in a failed search, as on the way into a pole, is no sign of progress.
        advanced &= control.is_in(Phase.SEARCH) | (control.after_certifier & ~failed)
        # If the slopes have accepted Newton's step and yet the value has risen, that is noise.
        rise = jnp.where(control.after_certifier, jnp.maximum(-decrease, 0), 0)
        diagnosis = progresses.diagnosis(control.search, trial, n, self.precision)
        cause = first((failed, diagnosis), (advanced, Cause.UNKNOWN), default=old.cause)
        new = old._replace(
            passed=trial.meets_threshold,
            peak_magnitude=jnp.maximum(old.peak_magnitude, jnp.where(counts, magnitude, 0)),
            start_size=jnp.where(control.at_start, trial.x_sum / n, old.start_size),
            fruitless=jnp.where(advanced, 0, old.fruitless),
            cause=cause,
            jump=jnp.where(failed, unexplained_jump(control.search), rise),
            steepness=jnp.where(
                failed | (cause != int(Cause.UNKNOWN)), magnitude / old.peak_magnitude, 0
            ),
        )
        nit = control.nit + jnp.int32(control.search.step > 0)
        patience = self._LEAST_PATIENCE + (nit >> self._PATIENCE_HALVINGS)
        stalled = (progress.failures >= progresses.MOST_FAILURES) | (progress.idle >= patience)
        return self.small_steps.applied(control, trial, new), stalled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientTest(_Certifying):
    """Success is a gradient within `gtol`. The certifier tells whether that is out of reach."""

    gtol: Array
    takes_newton_steps: bool = static()  # a named rule's iterations are to be its own

    # CG can go a long way between records on a hard problem, so patience grows with the solve.
    _LEAST_PATIENCE = 20
    _PATIENCE_HALVINGS = 1
    _TRIES = _FRUITLESS

    def init(self, dtype: jnp.dtype) -> Record:
        return super().init(dtype)._replace(threshold=self.gtol)

    def at_iterate(
        self, control: Control, trial: Trial, n: Array, progress: Progress
    ) -> Assessment:
        test, stalled = self._observe(control, trial, n, progress, advanced=progress.idle == 0)
        return Assessment(test, jnp.where(test.passed, int(Status.CONVERGED), test.met), stalled)

    def is_success(self, status: Array) -> Array:
        return super().is_success(status) & (status != int(Status.WORKING_PRECISION))

    def taking_over(self, test: Record, status: Array) -> tuple[Record, Array]:
        _, overturned = super().taking_over(test, status)
        return test._replace(threshold=self.gtol), overturned | (self.gtol != test.threshold)

    def products_allowed(self, control: Control) -> Array:
        return jnp.maximum(control.nfev >> 2, self._LEAST_PATIENCE)

    def _is_resolved(self, control: Control, finding: Summary) -> Array:
        # The value is no guide here, since slopes can bring the gradient down long after it.
        earlier, decrement, noise = control.test.decrement, finding.decrement, finding.noise
        is_second = (earlier > 0) | (control.test.fruitless > 0)
        # Rounding in the gradient can keep the decrement above the cost of rounding `x`.
        has_levelled = (earlier > 0) & (decrement >= earlier)
        has_levelled &= decrement <= epsilon(self.precision) ** 0.5 * noise.value
        return has_levelled | (is_second & (decrement <= _RESOLVED * noise.rounding))

    def _resumed(self, control: Control) -> Control:
        if self.takes_newton_steps:
            return control
        return control.asking_for(0)._replace(after_certifier=jnp.asarray(False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class DefaultTest(_Certifying):
    """Success is a minimum that the certifier has found. A small gradient only calls for that."""

    products: Array  # that a run of the certifier's CG may always take
    is_newton: bool = static(False)  # whether a step predicts the decrease that is left

    pace = 1 / 8
    seeks_lower = True
    _TRIES = 1
    _LEAST_PATIENCE = 8
    _PATIENCE_HALVINGS = 2

    def at_iterate(
        self, control: Control, trial: Trial, n: Array, progress: Progress
    ) -> Assessment:
        advanced = progress.record_value < control.progress.record_value
        test, stalled = self._observe(control, trial, n, progress, advanced)
        in_vain = ~advanced & (
            control.after_certifier | (progress.failures > control.progress.failures)
        )
        passed = test.passed
        if self.is_newton:
            # While a small cost still falls fast, its last digits are a step or two away.
            floor = epsilon(self.precision) ** 2 * progress.start_value
            passed &= (
                (trial.value <= floor)
                | (trial.value > _CONVERGING * control.value)
                | control.at_start
            )
            predicted = -control.search.step * control.search.origin.slope
            is_lost = predicted <= epsilon(self.precision) * jnp.abs(trial.value)
            stalled |= control.is_in(Phase.SEARCH) & is_lost
        start = tolerances(self.precision).gradient * jnp.minimum(trial.g_sum / n, 1)
        test = test._replace(threshold=jnp.where(test.threshold == 0, start, test.threshold))
        return Assessment(test, test.met, certifies=passed | stalled | in_vain)

    def products_allowed(self, control: Control) -> Array:
        # A limit that has proved too low doubles, as far as the last try.
        doublings = jnp.minimum(control.test.fruitless, _FRUITLESS)
        return jnp.maximum(2 * control.nit, self.products) << doublings

    def _is_resolved(self, control: Control, finding: Summary) -> Array:
        return finding.is_resolved

    def _resumed(self, control: Control) -> Control:
        test: Record = control.test
        threshold = jnp.where(test.passed, test.threshold / _TIGHTENING, test.threshold)
        return control._replace(test=test._replace(threshold=threshold))
