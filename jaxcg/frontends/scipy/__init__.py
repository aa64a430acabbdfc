"""`scipy_method`: the solver as a custom method of `scipy.optimize.minimize`.

SciPy is imported where it is used, so that `import jaxcg` does not load it.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg.frontends.inputs.constraints import read_constraints
from jaxcg.frontends.scipy import arguments
from jaxcg.frontends.scipy.constraints import HostConstraints
from jaxcg.frontends.scipy.differences import Differences
from jaxcg.frontends.scipy.loop import Ending, iterate
from jaxcg.frontends.scipy.objective import HostObjective
from jaxcg.frontends.scipy.watching import Watcher
from jaxcg.solver.status import Status

# A failure has L-BFGS-B's code, which is 2 unless it is here. Callers such as scikit-learn read it.
_CODES = {Status.MAX_ITERATIONS: 1, Status.MAX_EVALUATIONS: 1, Status.STOPPED: 99}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Minimise any Python function, as the `method` of `scipy.optimize.minimize`.

    Args:
        fun: `fun(x, *args)`, giving a real scalar. `x` is its own NumPy array of float64.
        x0: The start, with one dimension.
        args: Further arguments for `fun` and `jac`.
        jac: A function `jac(x, *args)`; `True` if `fun` returns `(value, gradient)`; or `None` for
            finite differences.
        hess: Not used, with a warning.
        hessp: The same.
        bounds: A `scipy.optimize.Bounds`, or one `(min, max)` per variable.
        constraints: As for SLSQP. One without a `jac` gets finite differences.
        callback: `callback(x)` or `callback(intermediate_result)`, after each iteration. It stops
            the solve by raising `StopIteration`.
        **options: The keywords of `jaxcg.minimize`, and the options of L-BFGS-B.

    Returns:
        A `scipy.optimize.OptimizeResult`.

    Examples:
        >>> import jaxcg, scipy.optimize
        >>> res = scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=jaxcg.scipy_method)
        >>> print(res.success, res.x.round(3))
        True [1. 1.]
    """
    for name, unused in {"hess": hess, "hessp": hessp}.items():
        if unused is not None:
            text = f"jaxcg.scipy_method does not use Hessian information ({name})."
            warnings.warn(text, RuntimeWarning, stacklevel=3)
    x0 = arguments.read_start(x0)
    lower, upper = arguments.read_bounds(bounds, x0.size)
    settings = arguments.read_options(options, lower, upper)
    start, limits = np.clip(x0, lower, upper), None
    if given := read_constraints(constraints):
        arguments.check_constrained(settings)
        limits, jac = HostConstraints(given, start, (lower, upper)), jac or "3-point"
    gradient = arguments.read_jac(jac, settings, lower, upper)
    args = args if isinstance(args, tuple) else (args,)
    objective = HostObjective(fun, gradient, args, settings.maxfev, settings.l1(x0))
    objective.is_allowed = limits.allow if limits and limits.keeps_feasible else None
    with Watcher(callback, settings.progress) as watcher:
        ending = iterate(settings, objective, limits, start, watcher)
    result = _result(ending, objective)
    if limits is not None:
        result.maxcv = limits.violation(result.x)
        if ending.result and ending.result.multipliers:
            (result.multipliers,) = ending.result.multipliers
    return result


def _result(ending: Ending, objective: HostObjective) -> Any:
    from scipy.optimize import OptimizeResult

    (x, value, g), message = ending.point, ending.message
    if objective.l1 is not None:  # as in `minimize`, `jac` is that of `fun` alone
        g = g - objective.l1 * np.sign(x)
    if isinstance(objective.jac, Differences):
        g = np.where(objective.jac.is_fixed, np.nan, g)
        if ending.status == Status.LINE_SEARCH_FAILED:
            message += " This gradient is from finite differences: if you can, pass jac."
    return OptimizeResult(
        message=message,
        success=ending.success,
        status=0 if ending.success else _CODES.get(ending.status, 2),
        fun=value,
        x=np.array(x),
        nit=ending.nit,
        jac=np.array(g),
        nfev=objective.nfev,
        njev=objective.njev,
    )
