"""What `scipy_method` does between passes: watching, and choosing the steps of differences."""

from typing import NamedTuple

import numpy as np

from jaxcg.frontends.scipy.arguments import Settings
from jaxcg.frontends.scipy.constraints import HostConstraints
from jaxcg.frontends.scipy.differences import Differences
from jaxcg.frontends.scipy.objective import HostObjective, OutOfCalls, Point
from jaxcg.frontends.scipy.passes import Passes
from jaxcg.frontends.scipy.watching import Watcher
from jaxcg.solver.messages import describe
from jaxcg.solver.result import Result
from jaxcg.solver.state import Phase
from jaxcg.solver.status import Status

_STOPPED = "`callback` raised `StopIteration`."  # as every method of SciPy's says
_BROKEN_DOWN = (
    "fun or its gradient is no longer finite, even beside x, which is the best point found. See "
    "whether it has broken down; if its domain ends there, pass bounds."
)
_KINK = "fun has a kink at x, so its gradient cannot tell whether x is a minimum."


class Ending(NamedTuple):
    point: Point
    nit: int
    status: Status
    result: Result | None = None
    text: str = ""  # in place of the solver's message

    @property
    def success(self) -> bool:
        return self.result is not None and bool(self.result.success)

    @property
    def message(self) -> str:
        # Its advice on float32 is to change JAX's mode, which is no help here.
        x, _, g = self.point
        figures = (self.result.violation, self.result._report) if self.result else (None, None)
        return self.text or describe(self.status, self.success, x, g, *figures, "float64")


def iterate(
    settings: Settings,
    objective: HostObjective,
    constraints: HostConstraints | None,
    x0: np.ndarray,
    watcher: Watcher,
) -> Ending:
    method = settings.method(x0, objective.precision)  # bad options are to cost no call
    nit, start = 0, objective.without_gradient(x0, np.nan)
    try:
        start = objective.point(x0)
        if objective.precision != method.policy.precision:
            method = settings.method(x0, objective.precision)
        # To evaluate each interpolated iterate for a callback would cost more than they save.
        passes = Passes(
            method, objective, constraints, x0, interpolates=not watcher.needs_true_values
        )
        passes.step()
        watcher.draw(passes)
        while _make_pass(objective, passes):
            if (reached := int(passes.control.nit)) > nit:
                nit = reached
                if constraints is not None:  # the lowest point may be far from meeting them
                    start = objective.point(passes.iterate)
                watcher.draw(passes)
                if watcher.asks_to_stop(passes):
                    return Ending(_point(passes.finish()), nit, Status.STOPPED, text=_STOPPED)
    except OutOfCalls:
        return Ending(
            (constraints is None and objective.lowest) or start, nit, Status.MAX_EVALUATIONS
        )
    result = passes.finish()
    point = _point(result)
    if objective.lowest and not point.is_finite:
        return Ending(objective.lowest, nit, Status.NOT_FINITE, text=_BROKEN_DOWN)
    if result.success and isinstance(objective.jac, Differences) and objective.jac.is_on_a_kink:
        return Ending(point, nit, Status.LINE_SEARCH_FAILED, text=_KINK)
    return Ending(point, nit, Status(int(result.status)), result)


def _point(result: Result) -> Point:
    return Point(result.x[0], float(result.fun), result.jac[0])


def _make_pass(objective: HostObjective, passes: Passes) -> bool:
    """False if the solve is over."""
    jac = objective.jac
    if isinstance(jac, Differences) and _needs_retuning(jac, passes, objective.precision):
        jac.retune(passes.iterate)
        objective.forget_gradients()
        passes.evaluate_again(objective.point(passes.iterate), jac.errors)
    elif passes.is_waiting:
        passes.certify(objective.noise(float(passes.control.value)))
    elif passes.is_stepping:
        passes.step()
    else:
        return False
    return True


def _needs_retuning(differences: Differences, passes: Passes, precision: np.dtype) -> bool:
    """Before anything is concluded, and when forward differences have done all that they can."""
    control, x = passes.control, passes.iterate
    if passes.is_constrained:  # they are central throughout
        return passes.is_waiting and not differences.suit(x)
    if int(control.status) == Status.CONVERGED or passes.is_waiting:
        return not differences.suit(x)
    searching = passes.is_stepping and int(control.phase) == Phase.SEARCH
    return (
        searching and not differences.is_central and differences.is_near(x, passes.move, precision)
    )
