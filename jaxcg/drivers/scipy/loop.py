"""The Python loop: evaluate the point that the pass wants, and hand it the result."""

from typing import NamedTuple

import numpy as np

from jaxcg.drivers.scipy.arguments import Settings
from jaxcg.drivers.scipy.differences import Differences
from jaxcg.drivers.scipy.objective import HostObjective, OutOfCalls, Point
from jaxcg.drivers.scipy.passes import Passes
from jaxcg.drivers.scipy.watching import Watcher
from jaxcg.solver.messages import Report, describe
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
    success: bool = False
    report: Report | None = None
    text: str = ""  # in place of the solver's message

    @property
    def message(self) -> str:
        # Its advice on float32 is to change JAX's mode, which is no help here.
        x, _, g = self.point
        return self.text or describe(self.status, self.success, x, g, None, self.report, "float64")


def iterate(
    settings: Settings, objective: HostObjective, x0: np.ndarray, watcher: Watcher
) -> Ending:
    method = settings.method(x0, objective.precision)  # bad options are to cost no call
    nit, start = 0, objective.without_gradient(x0, np.nan)
    try:
        start = objective.point(x0)
        if objective.precision != method.policy.precision:
            method = settings.method(x0, objective.precision)
        # To evaluate each interpolated iterate for a callback would cost more than they save.
        passes = Passes(method, x0, interpolates=not watcher.needs_true_values)
        passes.take_in(start)
        watcher.draw(passes)
        while _make_pass(objective, passes):
            if passes.view.nit > nit:
                nit = passes.view.nit
                watcher.draw(passes)
                if watcher.asks_to_stop(passes):
                    return Ending(passes.finish()[0], nit, Status.STOPPED, text=_STOPPED)
    except OutOfCalls:
        return Ending(objective.lowest or start, nit, Status.MAX_EVALUATIONS)
    (point, report), view = passes.finish(), passes.view
    if objective.lowest and not point.is_finite:
        return Ending(objective.lowest, nit, Status.NOT_FINITE, text=_BROKEN_DOWN)
    if view.success and isinstance(objective.jac, Differences) and objective.jac.is_on_a_kink:
        return Ending(point, nit, Status.LINE_SEARCH_FAILED, text=_KINK)
    return Ending(point, nit, Status(view.status), view.success, report)


def _make_pass(objective: HostObjective, passes: Passes) -> bool:
    """False if the solve is over."""
    jac = objective.jac
    if isinstance(jac, Differences) and _needs_retuning(jac, passes, objective.precision):
        jac.retune(passes.iterate)
        objective.forget_gradients()
        passes.take_in(objective.point(passes.iterate), again=jac.errors)
    elif passes.view.status != Status.RUNNING:
        return False
    elif passes.view.phase == Phase.CERTIFY:
        passes.certify(objective.sample, objective.noise(passes.view.value))
    elif passes.view.needs_gradient:
        passes.take_in(objective.point(passes.wanted))
    else:
        passes.take_in(objective.without_gradient(passes.wanted, 0), has_gradient=False)
    return True


def _needs_retuning(differences: Differences, passes: Passes, precision: np.dtype) -> bool:
    """Before anything is concluded, and when forward differences have done all that they can."""
    view, x = passes.view, passes.iterate
    running = view.status == Status.RUNNING
    if view.status == Status.CONVERGED or (running and view.phase == Phase.CERTIFY):
        return not differences.suit(x)
    going_forward = running and view.phase == Phase.SEARCH and not differences.is_central
    return going_forward and differences.is_near(x, passes.wanted, precision)
