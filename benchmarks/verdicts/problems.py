"""The problems. Each is `scale · (offset + shape(z))` for `z = x / units − centre`.

Every shape is least at `z = 0`, where it is 0, and its softest curvature is about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Instance(NamedTuple):
    a: Array  # the Hessian is about aᵀa
    centre: Array
    units: Array
    pressure: Array  # of each variable against its lower bound, if there are bounds
    scale: Array
    offset: Array
    noise: Array  # added to the value; the gradient gets as much, through `z`
    x0: Array


def _squares(z: Array, p: Instance) -> Array:
    return jnp.sum((p.a @ z) ** 2) / 2


def _robust(z: Array, p: Instance) -> Array:
    r = p.a @ z
    return jnp.sum(r**2 / (1 + jnp.sqrt(1 + r**2)))


def _valley(z: Array, p: Instance) -> Array:
    """Rosenbrock's, pair by pair."""
    along, across = z[::2], z[1::2]
    return jnp.sum(along**2 + 100 * (across - along**2) ** 2)


def _saddle(z: Array, p: Instance) -> Array:
    """The start has `x[0] = 0`, halfway between two minima, and no gradient takes it off."""
    return _squares(z.at[0].set(0), p) + (z[0] * (z[0] + 2)) ** 2


def _singular(z: Array, p: Instance) -> Array:
    return jnp.sum((p.a[: len(z) * 3 // 4] @ z) ** 2) / 2


def _bounded(z: Array, p: Instance) -> Array:
    return _squares(z, p) + p.pressure @ z


SHAPES: dict[str, Callable[[Array, Instance], Array]] = {
    "least squares": _squares,
    "robust fit": _robust,
    "curved valley": _valley,
    "saddle": _saddle,
    "flat directions": _singular,
    "bounds": _bounded,
}
_MOST_DECADES = {np.float32: 5, np.float64: 9}  # of the condition number, before units


def draw(shape: str, n: int, dtype: type, seed: int) -> Instance:
    rng = np.random.default_rng([seed, n, list(SHAPES).index(shape)])
    condition = 10 ** rng.uniform(0, _MOST_DECADES[dtype])
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    a = rng.permutation(np.geomspace(1, condition, n))[:, None] ** 0.5 * rotation
    centre = rng.normal(size=n) * (rng.random(n) < 0.8)
    spread = rng.choice([0, 1, 3])
    units = 10 ** (rng.uniform(-3, 3) + rng.uniform(-spread, spread, n))
    start = rng.choice([0, 1]) * rng.normal(size=n) + (shape == "bounds") * np.abs(centre)
    if shape == "saddle":
        centre[0], start[0] = 1, 0
    pressure = rng.exponential(size=n) * (rng.random(n) < 0.4)
    if shape == "bounds":
        start = np.where(pressure > 0, np.maximum(start, centre), start)
    scalars = 10 ** rng.uniform(-6, 6), rng.choice([0, 1, 100]), rng.choice([0, 0, 1e-9, 1e-6])
    entries = a, centre, units, pressure, *scalars, start * units
    return Instance(*(np.asarray(entry, dtype) for entry in entries))


def bounds(shape: str, p: Instance) -> tuple[np.ndarray, np.ndarray] | None:
    """Variables under pressure end on their bound, and the others just above theirs."""
    if shape != "bounds":
        return None
    lower = np.where(p.pressure > 0, p.centre, p.centre - 0.01) * p.units
    return lower.astype(p.x0.dtype), np.full_like(p.x0, np.inf)


def objective(shape: str) -> Callable[[Array, Instance], Array]:
    def fun(x: Array, p: Instance) -> Array:
        w = x / p.units
        erratic = jax.lax.stop_gradient(jnp.sin((w + 3 * (w != 0)) / jnp.finfo(w.dtype).eps))
        z = w - p.centre + jnp.sqrt(p.noise / jnp.sum(p.a**2)) * erratic
        return p.scale * (p.offset + SHAPES[shape](z, p) + p.noise * jnp.sin(1e3 * erratic.sum()))

    return fun


def is_at_minimum(shape: str, p: Instance, x: np.ndarray) -> bool:
    """Whether the true shape there is within 1e-4 of its least, plus 100 times the noise."""
    exact = Instance(*(np.asarray(entry, float) for entry in p))
    eps, z = np.finfo(p.x0.dtype).eps, np.asarray(x, float) / exact.units - exact.centre
    rounding = np.sum((exact.a * (eps * exact.centre)) ** 2)
    if shape == "bounds":
        rounding += eps * exact.pressure @ np.abs(exact.centre)
    noise = exact.noise + eps * exact.offset + rounding
    return bool(SHAPES[shape](jnp.asarray(z), exact) <= 1e-4 + 100 * noise)
