"""The two tests: the gradient against `gtol`, and the default. Both probe when progress stalls."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.solver.precision import tolerances
from jaxcg.solver.result import Status
from jaxcg.solver.state import Control, Progress
from jaxcg.solver.termination.base import Verdict
from jaxcg.solver.termination.probe import Probe, Probing
from jaxcg.solver.trial import Trial


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientTest(Probing):
    """Success is a gradient within `gtol`, and nothing else."""

    gtol: Array

    # CG can go a long way between records on a hard problem, so patience grows with the solve.
    _LEAST_PATIENCE = 20  # iterations
    _PATIENCE_HALVINGS = 1  # of the iterations so far, which are added

    def init(self, dtype: jnp.dtype) -> Probe:
        return super().init(dtype)._replace(threshold=self.gtol)

    def at_iterate(self, control: Control, trial: Trial, n: Array, progress: Progress) -> Verdict:
        probe, stalled = self._observe(control, trial, n, progress)
        return Verdict(probe, converged=trial.meets_threshold, checks=stalled)

    def is_success(self, status: Array) -> Array:
        return status == int(Status.CONVERGED)

    def taking_over(self, test: Probe) -> tuple[Probe, Array]:
        return test._replace(threshold=self.gtol), self.gtol != test.threshold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DefaultTest(Probing):
    """A gradient that is small beside the first one, confirmed by a probe."""

    _LEAST_PATIENCE = 8
    _PATIENCE_HALVINGS = 2

    def at_iterate(self, control: Control, trial: Trial, n: Array, progress: Progress) -> Verdict:
        probe, stalled = self._observe(control, trial, n, progress)
        first = tolerances(self.precision).gradient * jnp.minimum(trial.g_sum / n, 1)
        probe = probe._replace(threshold=jnp.where(control.at_start, first, probe.threshold))
        # Until then the threshold is zero, and a gradient of exactly zero needs no probe.
        converged = trial.meets_threshold & control.at_start
        return Verdict(probe, converged, checks=trial.meets_threshold | stalled)
