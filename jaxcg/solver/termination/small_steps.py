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
        """The record after the step to `trial`. Only the rule's accepted steps can meet them."""
        if self.ftol is None and self.xtol is None:  # a stored solve may have met them before
            return record._replace(met=jnp.full_like(record.met, int(Status.RUNNING)))
        level = jnp.maximum(jnp.maximum(jnp.abs(control.value), jnp.abs(trial.value)), 1)
        decrease = (control.value - trial.value) / level
        stride = decrease if trial.stride is None else trial.stride
        searched = control.is_in(Phase.SEARCH) & ~control.after_certifier
        by_value = searched & self._meets_ftol(decrease)
        by_stride = searched & self._meets_xtol(stride)
        new = record._replace(
            met=first(
                (by_value, Status.FTOL_REACHED),
                (by_stride, Status.XTOL_REACHED),
                default=jnp.int32(Status.RUNNING),
            ),
            small_step=first((by_value, decrease), (by_stride, stride), default=record.small_step),
        )
        # An interpolated iterate keeps its verdict while it is evaluated.
        evaluated = control.interpolated & control.is_in(Phase.ADOPT) & (control.search.step == 0)
        return select(evaluated, record, new)

    def overturn(self, status: Array, record: Record) -> Array:
        """Whether a solve was ended by a step that these would not call small."""
        by_value = (status == int(Status.FTOL_REACHED)) & ~self._meets_ftol(record.small_step)
        by_stride = (status == int(Status.XTOL_REACHED)) & ~self._meets_xtol(record.small_step)
        return by_value | by_stride

    def _meets_ftol(self, decrease: Array) -> Array:
        # Rounding can make a decrease negative, and `ftol=0` is to mean never.
        return jnp.asarray(self.ftol is not None and jnp.maximum(decrease, 0) < self.ftol)

    def _meets_xtol(self, stride: Array) -> Array:
        return jnp.asarray(self.xtol is not None and stride <= self.xtol)
