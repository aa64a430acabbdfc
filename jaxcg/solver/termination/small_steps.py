"""`ftol` and `xtol`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first, select
from jaxcg.solver.state import Control, Phase
from jaxcg.solver.status import Status
from jaxcg.solver.termination.record import Record
from jaxcg.solver.trial import Trial


class SmallSteps(NamedTuple):
    ftol: Array | None = None
    xtol: Array | None = None

    def applied(self, control: Control, trial: Trial, record: Record) -> Record:
        """The record after the step to `trial`. Failed searches and checks meet neither."""
        if self.ftol is None and self.xtol is None:
            return record
        level = jnp.maximum(jnp.maximum(jnp.abs(control.value), jnp.abs(trial.value)), 1)
        gain = (control.value - trial.value) / level
        stride = gain if trial.stride is None else trial.stride
        searched = control.is_in(Phase.SEARCH) & ~control.after_check
        by_value, by_stride = searched & self._meets_ftol(gain), searched & self._meets_xtol(stride)
        new = record._replace(
            met=first(
                (by_value, Status.FTOL_REACHED),
                (by_stride, Status.XTOL_REACHED),
                default=jnp.int32(Status.RUNNING),
            ),
            gain=first((by_value, gain), (by_stride, stride), default=record.gain),
        )
        # An interpolated iterate keeps its verdict while it is evaluated.
        evaluated = control.interpolated & control.is_in(Phase.ADOPT) & (control.search.step == 0)
        return select(evaluated, record, new)

    def overturn(self, status: Array, record: Record) -> Array:
        """Whether a solve was ended by a step that these would not call small."""
        by_value = (status == int(Status.FTOL_REACHED)) & ~self._meets_ftol(record.gain)
        return by_value | (status == int(Status.XTOL_REACHED)) & ~self._meets_xtol(record.gain)

    def _meets_ftol(self, gain: Array) -> Array:
        # Rounding can make a gain negative, and `ftol=0` is to mean never.
        return jnp.asarray(self.ftol is not None and jnp.maximum(gain, 0) < self.ftol)

    def _meets_xtol(self, stride: Array) -> Array:
        return jnp.asarray(self.xtol is not None and stride <= self.xtol)
