"""The callback, in either of SciPy's forms, and the progress bar."""

from collections.abc import Callable
from typing import Any

from jaxcg.frontends.inputs.signatures import parameters_of
from jaxcg.frontends.scipy.passes import Passes
from jaxcg.frontends.watching.progress import Bar


class Watcher:
    def __init__(self, callback: Callable[..., Any] | None, progress: bool) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function or None; got {callback!r}.")
        self._callback, self._progress = callback, progress
        self._wants_result = callback is not None and _wants_result(callback)
        self._bar: Bar | None = None

    @property
    def needs_true_values(self) -> bool:
        return self._callback is not None

    def __enter__(self) -> "Watcher":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def draw(self, passes: Passes) -> None:
        if self._progress:
            control, norm = passes.control, passes.gradient_norm()
            self._bar = self._bar or Bar(norm)
            figures = float(control.value), norm, float(control.test.threshold)
            self._bar.show(int(control.nit), *figures)

    def asks_to_stop(self, passes: Passes) -> bool:
        """Show the callback a new iterate."""
        from scipy.optimize import OptimizeResult

        if self._callback is None:
            return False
        x, value, nit = passes.iterate, float(passes.control.value), int(passes.control.nit)
        try:
            if self._wants_result:
                self._callback(intermediate_result=OptimizeResult(x=x, fun=value, nit=nit))
            else:
                self._callback(x)
        except StopIteration:
            return True
        return False


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        parameters = parameters_of(callback)
    except ValueError:  # some built-in functions have no signature
        return False
    return set(parameters) == {"intermediate_result"}
