"""What SciPy hands to a custom method, which is mostly as the user wrote it."""

import dataclasses
import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._checks import check_count, check_number, check_static_count, leave_room
from jaxcg.frontends.api import minimize
from jaxcg.frontends.inputs import variables
from jaxcg.frontends.inputs.l1 import read_l1
from jaxcg.frontends.inputs.scipy_keywords import OUR_NAMES
from jaxcg.frontends.options import Options
from jaxcg.frontends.scipy.differences import Differences
from jaxcg.frontends.scipy.passes import own_mode
from jaxcg.solver.method import Method

_DEFAULTS = {name: p.default for name, p in inspect.signature(minimize).parameters.items()}
_PASSED_ON = (
    *("beta", "line_search", "restart", "memory", "preconditioner", "preconditioner_at"),
    *("gtol", "norm", "ftol", "xtol", "max_step", "maxiter", "l1"),
)
_WAYS_ROUND = {
    "fixed": "Give those variables equal bounds.",
    "has_aux": "Return the value alone.",
    "history": "Record from a callback.",
    "hess_inv": "It needs the Hessian from autodiff: write fun in JAX and call jaxcg.minimize.",
}


@dataclasses.dataclass(frozen=True)
class Settings:
    solver: Options
    maxfev: float  # in calls, of which a pass may make none or many
    maxls: int | None
    progress: bool
    eps: Any
    finite_diff_rel_step: Any

    def l1(self, x0: np.ndarray) -> np.ndarray | None:
        with own_mode():
            penalty = read_l1(self.solver.l1, variables.read_start(x0)[0])
            return penalty and np.asarray(penalty.weights[0])

    def method(self, x0: np.ndarray, precision: np.dtype) -> Method:
        with own_mode():
            layout, x = variables.read_start(x0)
            method = self.solver.problem(layout, x, (precision,))[0].method
        if self.maxls is None:
            return method
        search: Any = method.policy.line_search
        search = dataclasses.replace(search, max_trials=self.maxls)
        return dataclasses.replace(
            method, policy=dataclasses.replace(method.policy, line_search=search)
        )


def _stand_in(x: Any, precision: np.dtype) -> Any:
    """For the choice of method, an objective that is opaque and so expensive. It is never run."""
    types = jax.ShapeDtypeStruct((), precision), jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(tuple, types, x)


def read_options(options: dict[str, Any], lower: np.ndarray, upper: np.ndarray) -> Settings:
    from scipy.optimize import OptimizeWarning

    given = _by_our_names(options)
    for limit in given.keys() & {"maxiter", "maxfev"}:
        if isinstance(given[limit], float):  # SciPy takes any number
            given[limit] = float(np.floor(given[limit]))
    tol, maxfev, maxls = (given.pop(name, None) for name in ("tol", "maxfev", "maxls"))
    if tol is not None:
        check_number("tol", tol, lambda v: v >= 0, "a non-negative number or None")
    if maxfev is not None:
        check_count("maxfun or maxfev", maxfev, 1)
    if maxls is not None:
        check_static_count("maxls", maxls, 1)
    given.pop("iprint", None)  # L-BFGS-B ignores it too
    # `ftol=0` means never, and compiles as any other does.
    ours = {"gtol": tol, "ftol": 0} | {n: given.pop(n) for n in _PASSED_ON if n in given}
    ours |= {"fun": _stand_in, "jac": True, "bounds": (lower, upper)}
    settings = Settings(
        Options.among(_DEFAULTS | ours),
        math.inf if maxfev is None else maxfev,
        maxls,
        bool(given.pop("progress", False)),
        given.pop("eps", None),
        given.pop("finite_diff_rel_step", None),
    )

    for name in given.keys() & _DEFAULTS.keys():
        if given.pop(name) is not _DEFAULTS[name]:
            way_round = _WAYS_ROUND.get(name, "Write fun in JAX and call jaxcg.minimize.")
            raise ValueError(f"jaxcg.scipy_method does not take the option {name}. {way_round}")
    if given:
        warnings.warn(f"Unknown solver options: {', '.join(given)}", OptimizeWarning, stacklevel=4)
    return settings


def _by_our_names(options: dict[str, Any]) -> dict[str, Any]:
    """`None` stands for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    for theirs, ours in OUR_NAMES.items():
        if theirs != ours and theirs in given:
            if ours in given:
                raise ValueError(f"The options {theirs} and {ours} are the same. Give only one.")
            given[ours] = given.pop(theirs)
    return given


def check_constrained(settings: Settings) -> None:
    if settings.solver.wants_descent or settings.solver.l1 is not None or settings.maxls:
        raise ValueError(
            "With constraints, jaxcg.scipy_method runs an interior-point method, which takes no "
            "l1, beta, line_search, restart, maxcor, maxls or preconditioner. Leave those out."
        )


def read_start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(x0)
    if x0.ndim != 1:
        raise ValueError(f"x0 must only have one dimension; got shape {x0.shape}.")
    if np.iscomplexobj(x0):
        raise TypeError("x0 must be real. Optimise its real and imaginary parts as variables.")
    return x0.astype(np.float64)


def read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Unlike in `minimize`, two pairs are never `(lower, upper)`."""

    def side(entries: Any, missing: float) -> np.ndarray:
        return np.broadcast_to(np.ravel(variables.filled(entries, missing)).astype(float), n)

    try:
        if bounds is None:
            sides = None, None
        elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            sides = bounds.lb, bounds.ub
        else:  # an end may be an array of one number
            pairs = [(np.asarray(low).item(), np.asarray(high).item()) for low, high in bounds]
            sides = [low for low, _ in pairs], [high for _, high in pairs]
        lower, upper = side(sides[0], -math.inf), side(sides[1], math.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds, or one (min, max) for each of the {n} "
            f"variables: {error}"
        ) from error
    if (bad := np.flatnonzero(~leave_room(lower, upper))).size:
        raise ValueError(
            f"The bounds of x[{bad[0]}] leave no room: ({lower[bad[0]]}, {upper[bad[0]]}). For no "
            "bound, use None, -inf or inf."
        )
    return lower, upper


def read_jac(
    jac: Any, settings: Settings, lower: np.ndarray, upper: np.ndarray
) -> Callable[..., Any] | bool | Differences:
    """SciPy passes on only a function or `None`. The rest is for a direct call."""
    if callable(jac) or jac is True:
        return jac
    if not (jac is None or jac is False or jac in ("2-point", "3-point")):
        raise ValueError(
            f'jac must be a function, True, None, "2-point" or "3-point"; got {jac!r}.'
        )
    read = functools.partial(_read_step, n=lower.size)
    absolute = read("eps", settings.eps)
    relative = read("finite_diff_rel_step", settings.finite_diff_rel_step)
    return Differences(lower, upper, absolute, relative, is_central=jac == "3-point")


def _read_step(name: str, given: Any, n: int) -> np.ndarray | None:
    if given is None:
        return None
    step = np.asarray(given)
    fits = step.dtype.kind in "iuf" and step.shape in ((), (1,), (n,))
    if not (fits and np.all(np.isfinite(step) & (step > 0))):
        raise ValueError(f"{name} must be a positive number, or one per variable; got {given!r}.")
    return np.broadcast_to(step.astype(float), n)
