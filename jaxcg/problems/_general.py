"""Functions that are not sums of like blocks: chains, weighted sums and penalties.

The definitions are those of Andrei's collection (2008), except for `wolfe`. His `fletchcr` and
`power` are not the functions that CUTEst now has under those names.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems._family import Family, Vector, real_roots, repeating

FAMILIES: list[Family] = []
Function = Callable[[Array], Array]
Solution = Callable[[int], tuple[float | None, Vector | None]]


def general(
    title: str, start: Callable[[int], Vector], solution: Solution, least: int = 2
) -> Callable[[Function], Function]:
    """List a function, with its start and its `(f_min, x_min)` as functions of the size."""

    def register(fun: Function) -> Function:
        FAMILIES.append(Family(fun.__name__, title, fun, start, solution, least))
        return fun

    return register


def _minimum(value: float | None, at: float | None = None) -> Solution:
    """The same minimum at every size, reached where all variables equal `at`."""
    return lambda n: (value, None if at is None else np.full(n, float(at)))


def _all_but_last(n: int, most: float, last: float) -> Vector:
    return np.append(np.full(n - 1, float(most)), last)


def _indices(x: Array) -> Array:
    return jnp.arange(1, len(x) + 1, dtype=x.dtype)


def _neighbours(x: Array) -> tuple[Array, Array]:
    """Each variable's predecessor and successor, with zeros past the ends."""
    return jnp.pad(x[:-1], (1, 0)), jnp.pad(x[1:], (0, 1))


# Chains


@general("Generalized White-Holst", repeating(-1.2, 1), _minimum(0.0, at=1))
def gen_white_holst(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


@general("Generalized Tridiagonal 1", repeating(2), _minimum(None))
def gen_tridiagonal1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


@general("Generalized Tridiagonal 2", repeating(-1), _minimum(0.0))
def gen_tridiagonal2(x: Array) -> Array:
    before, after = _neighbours(x)
    return jnp.sum(((5 - 3 * x - x**2) * x - before - 3 * after + 1) ** 2)


@general("Generalized Quartic", repeating(1), _minimum(0.0, at=0))
def gen_quartic(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(a**2 + (b + a**2) ** 2)


@general("Wolfe", repeating(-1), _minimum(0.0))
def wolfe(x: Array) -> Array:
    before, after = _neighbours(x)
    return jnp.sum((before - x * (3 - x / 2) + 2 * after - 1) ** 2)


@general("FLETCHCR, in Andrei's form", repeating(0), _minimum(0.0, at=1))
def fletchcr(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 100 * jnp.sum((b - a + 1 - a**2) ** 2)


@general("NONSCOMP, without bounds", repeating(3), _minimum(0.0, at=1))
def nonscomp(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


@general("DQDRTIC", repeating(3), _minimum(0.0, at=0), least=3)
def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


@general("DIXMAANB", repeating(2), _minimum(1.0, at=0), least=3)
def dixmaanb(x: Array) -> Array:
    m = len(x) // 3
    near = jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
    far = jnp.sum(x[: 2 * m] ** 2 * x[m : 3 * m] ** 4)
    farthest = jnp.sum(x[:m] * x[2 * m : 3 * m])
    return 1 + jnp.sum(x**2) + (near + far + farthest) / 16


# Weighted sums


@general("Raydan 1", repeating(1), lambda n: (n * (n + 1) / 20, np.zeros(n)), least=1)
def raydan1(x: Array) -> Array:
    return jnp.sum(_indices(x) / 10 * (jnp.exp(x) - x))


def _hager_solution(n: int) -> tuple[float, Vector]:
    x = np.log(np.arange(1.0, n + 1)) / 2
    return float(np.sum(np.exp(x) * (1 - x))), x


@general("Hager", repeating(1), _hager_solution, least=1)
def hager(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(_indices(x)) * x)


@general("POWER, in Andrei's form", repeating(1), _minimum(0.0, at=0), least=1)
def power(x: Array) -> Array:
    return jnp.sum((_indices(x) * x) ** 2)


@general("Quadratic QF1", repeating(1), lambda n: (-0.5 / n, _all_but_last(n, 0, 1 / n)), least=1)
def qf1(x: Array) -> Array:
    return jnp.sum(_indices(x) * x**2) / 2 - x[-1]


def _qf2_solution(n: int) -> tuple[float, Vector]:
    last = real_roots(2 * n, 0, -2 * n, -1)[-1]
    return n * (last**2 - 1) ** 2 / 2 - last, _all_but_last(n, 1, last)


@general("Quadratic QF2", repeating(0.5), _qf2_solution, least=1)
def qf2(x: Array) -> Array:
    return jnp.sum(_indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]


# Penalties. The last variable appears only in the penalty, and the others are interchangeable.


def _penalty_solution(n: int) -> tuple[float, Vector]:
    (t,) = real_roots(2 * (n - 1), 0, 0.5, -1)
    return (n - 1) * (t - 1) ** 2 + ((n - 1) * t**2 - 0.25) ** 2, _all_but_last(n, t, 0)


@general("Extended Penalty", lambda n: np.arange(1.0, n + 1), _penalty_solution)
def ext_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def _qp1_solution(n: int) -> tuple[float, Vector]:
    return (2 * n - 2.5) ** 2 / n, _all_but_last(n, (2.5 / n) ** 0.5, 0)


@general("Extended Quadratic Penalty QP1", repeating(1), _qp1_solution)
def ext_qp1(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@general("Extended Quadratic Penalty QP2", repeating(1), lambda n: (0.0, _all_but_last(n, 0, 10)))
def ext_qp2(x: Array) -> Array:
    return jnp.sum((x[:-1] ** 2 - jnp.sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2
