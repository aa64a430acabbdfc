"""Errors that show our spelling of the arguments of `scipy.optimize.minimize`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_ADVICE = {
    "method": "Leave it out for the default, or name a CG rule: SciPy's 'CG' is beta='prp+'.",
    "hess": "Leave it out, or pass an estimate of the inverse Hessian as preconditioner=.",
    "hessp": "Leave it out, or pass an estimate of the inverse Hessian as preconditioner=.",
}
OUR_NAMES = {
    "gtol": "gtol",
    "norm": "norm",
    "ftol": "ftol",
    "xtol": "xtol",
    "maxiter": "maxiter",
    "maxfev": "maxfev",
    "maxfun": "maxfev",
    "maxcor": "memory",
    "disp": "progress",
}


def refusing_scipy_keywords(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        # SciPy's fourth argument is the method.
        named = len(args) > 3 and isinstance(args[3], str)
        given = {"method": args[3], **keywords} if named else keywords
        advice = {name: _advice(name, value) for name, value in given.items()}
        faults = [f"jaxcg takes no {name}=. {text}" for name, text in advice.items() if text]
        if faults:
            raise TypeError("\n".join(faults))
        return function(*args, **keywords)

    return checked


def _advice(name: str, value: Any) -> str | None:
    if name == "tol":
        return f"Write gtol={value!r}, which bounds the gradient's norm, or leave it out."
    if name == "options":
        given = value if isinstance(value, Mapping) else {}
        ours = ", ".join(f"{OUR_NAMES[key]}={given[key]!r}" for key in given if key in OUR_NAMES)
        foreign = ", ".join(repr(key) for key in given if key not in OUR_NAMES)
        text = f"Pass each option as a keyword: {ours or 'gtol=1e-6, maxiter=1000'}."
        return f"{text} There is no keyword for {foreign}." if foreign else text
    return _ADVICE.get(name)
