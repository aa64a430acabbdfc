"""`maxiter`, `maxfev` and `max_step`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._control import first, select
from jaxcg.solver.state import Control, Phase
from jaxcg.solver.status import Status


class Limits(NamedTuple):
    maxiter: Array
    maxfev: Array | None
    max_step: Array | None = None

    def has_evaluations(self, control: Control, count: Array | int) -> Array:
        """Whether this many more are allowed."""
        return jnp.asarray(self.maxfev is None or control.nfev + count <= self.maxfev)

    def evaluations_left(self, control: Control) -> Array:
        return (jnp.iinfo(jnp.int32).max if self.maxfev is None else self.maxfev) - control.nfev

    def apply(self, control: Control) -> Control:
        """End the solve at a limit, keeping back the evaluations that its point still needs."""
        searching = control.running & control.is_in(Phase.SEARCH)
        status = first(
            (searching & (control.nit >= self.maxiter), Status.MAX_ITERATIONS),
            (control.running & ~self.has_evaluations(control, 1), Status.MAX_EVALUATIONS),
            default=control.status,
        )
        if self.maxfev is not None:
            best = control.search.best_step
            # An interpolated iterate may prove lost, and then the point gone back to needs one too.
            needed = first((control.interpolated, 2), (best > 0, 1), default=jnp.int32(0))
            last = (needed > 0) & ~self.has_evaluations(control, needed + 1)
            control = select(control.is_in(Phase.SEARCH) & last, control.asking_for(best), control)
        return control._replace(status=status)
