"""The user's functions as the Python loop calls them: counted, checked, and never in vain."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._precision import epsilon
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Detachable
from jaxcg.frontends.scipy.differences import Differences

# Times ε of the value. The certifier assumes that noise under 8 ε spares the gradient, but a
# difference of values shares it.
_SHARED = 9


class Point(NamedTuple):
    """The value and the gradient include any l1 penalty."""

    x: np.ndarray
    value: float
    g: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.g).all())


@dataclasses.dataclass(frozen=True)
class OnHost(Detachable):
    """A function of NumPy arrays."""

    function: Callable[..., Tree]
    types: Tree
    has_effects = False

    @property
    def output(self) -> Tree:
        return self.types

    def __call__(self, *args: Tree) -> Tree:
        return self.function(*jax.tree.map(np.array, args))

    def on_host(self) -> Callable[..., Tree]:
        return self


class OutOfCalls(Exception):
    """The next call of `fun` would be one more than `maxfev`."""


class HostObjective:
    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | bool | Differences,
        args: tuple[Any, ...],
        maxfev: float,
        l1: np.ndarray | None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function fun(x, *args); got {fun!r}.")
        self.fun, self.jac, self.args, self.maxfev, self.l1 = fun, jac, args, maxfev, l1
        self.is_allowed: Callable[[np.ndarray], bool] | None = None  # by `keep_feasible`
        self.nfev = self.njev = 0
        self.precision = np.dtype(np.float64)  # the coarsest that has been returned
        self.lowest: Point | None = None  # of those with a finite value and gradient
        self._call: tuple[np.ndarray, float, Any] | None = None  # the last of `fun`
        self._known: list[Point] = []  # the last and the lowest, which a failed search asks for

    def without_gradient(self, x: np.ndarray, blank: float) -> Point:
        return self._penalised(x, self._value(x), np.full_like(x, blank))

    def point(self, x: np.ndarray) -> Point:
        for point in self._known:
            if _is_same(point.x, x):
                return point
        value, g = self._called_at(x)
        if np.isfinite(value) and np.isfinite(x).all():
            point = self._penalised(x, value, self._gradient(x, value, g))
        else:  # no gradient could make this point acceptable
            point = self.without_gradient(x, np.nan)
        if point.is_finite and (self.lowest is None or point.value <= self.lowest.value):
            self.lowest = point
        self._known = [point, *(known for known in self._known if known is self.lowest)]
        return point

    def value(self, x: np.ndarray, with_gradient: bool) -> float:
        """`with_gradient`, unless that costs further calls, so that the point counts as found."""
        if with_gradient and not isinstance(self.jac, Differences):
            return self.point(x).value
        return self.without_gradient(x, 0).value

    def noise(self, value: float) -> float:
        """In a value of this size, as far as differences have shown it."""
        if not isinstance(self.jac, Differences):
            return 0
        return max(self.jac.errors.value, _SHARED * epsilon(self.precision) * abs(value))

    def forget_gradients(self) -> None:
        self._known = []

    def _penalised(self, x: np.ndarray, value: float, g: np.ndarray) -> Point:
        if self.l1 is None:
            return Point(x, value, g)
        slopes = self.l1 * np.sign(x)
        return Point(x, value + float(slopes @ x), g + slopes)

    def _value(self, x: np.ndarray) -> float:
        return self._called_at(x)[0]

    def _called_at(self, x: np.ndarray) -> tuple[float, Any]:
        """The value, and with `jac=True` the gradient."""
        # NaN is not within the bounds.
        if np.isnan(x).any() or (self.is_allowed and not self.is_allowed(x)):
            return np.nan, None
        if self._call is None or not _is_same(self._call[0], x):
            if self.nfev >= self.maxfev:
                raise OutOfCalls
            self.nfev += 1
            value, g = self.fun(np.array(x), *self.args), None
            if self.jac is True:
                if not (isinstance(value, tuple | list) and len(value) == 2):
                    raise TypeError("With jac=True, fun must return (value, gradient).")
                value, g = value
            self._call = x, self._numbers("fun", "a real scalar", value, 1).item(), g
        return self._call[1:]

    def _gradient(self, x: np.ndarray, value: float, g: Any) -> np.ndarray:
        if isinstance(self.jac, Differences):
            g = self.jac.gradient(self._value, x, value, self.precision, self.is_allowed)
        elif callable(self.jac):
            g = self.jac(np.array(x), *self.args)
        self.njev += 1
        return self._numbers("jac", f"{x.size} real numbers, one per variable", g, x.size)

    def _numbers(self, name: str, wanted: str, output: Any, size: int) -> np.ndarray:
        """A flat copy in float64, since the user may go on to overwrite the original."""
        try:
            array = np.asarray(output)
            if output is None or np.iscomplexobj(array):
                raise TypeError
            numbers = array.astype(np.float64).reshape(size)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                f"{name} returned a traced value, but jaxcg.scipy_method needs numbers. Call it "
                "outside jit, vmap and grad, or call jaxcg.minimize, which can be traced."
            ) from error
        except (TypeError, ValueError) as error:
            is_pair = name == "fun" and isinstance(output, tuple) and len(output) == 2
            advice = " Pass jac=True for (value, gradient)." if is_pair else ""
            raise ValueError(f"{name} must return {wanted}; got {output!r}.{advice}") from error
        if array.itemsize < self.precision.itemsize and jnp.issubdtype(array.dtype, jnp.floating):
            self.precision = array.dtype
        return numbers


def _is_same(x: np.ndarray, y: np.ndarray) -> bool:
    """Adding zero makes −0 into 0."""
    return (x + 0).tobytes() == (y + 0).tobytes()
