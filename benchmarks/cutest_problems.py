"""The CUTEst problems, from the sif2jax package."""

import importlib
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Problem(NamedTuple):
    name: str
    fun: Callable[[Array], Array]
    x0: Array
    bounds: tuple[Array, Array] | None = None


def names(kind: str) -> list[str]:
    """Those whose gradient takes under 1 ms and is not zero at the start."""
    return (Path(__file__).parent / f"cutest-{kind}.txt").read_text().split()


def load(kind: str, wanted: list[str], jitter: float = 0.0, seed: int = 0) -> Iterator[Problem]:
    """`kind` is "unconstrained" or "bounded". `jitter` perturbs the starts, relatively."""
    for name in wanted:
        problem = next(getattr(p, name) for p in _packages(kind) if hasattr(p, name))()
        x0 = moved(jnp.asarray(problem.y0, float), jitter, seed)
        bounds = None
        if kind == "bounded":
            lower, upper = (jnp.asarray(side, float) for side in problem.bounds)
            bounds, x0 = (lower, upper), jnp.clip(x0, lower, upper)
        yield Problem(name, lambda x, p=problem, a=problem.args: p.objective(x, a), x0, bounds)


def moved(x0: Array, jitter: float, seed: int = 0) -> Array:
    """`x0` with each entry changed by up to the share `jitter` of itself."""
    return x0 * (1 + jitter * np.random.default_rng(seed).uniform(-1, 1, x0.shape))


def error(x: Array, g: np.ndarray, bounds: tuple[Array, Array] | None) -> float:
    """The largest entry of the projected gradient; infinite outside the box."""
    if bounds is None:
        return float(np.abs(g).max())
    point, (lower, upper) = np.array(x), map(np.array, bounds)
    feasible = np.all((lower <= point) & (point <= upper))
    return float(np.abs(np.clip(point - g, lower, upper) - point).max()) if feasible else np.inf


def _packages(kind: str) -> Iterator[types.ModuleType]:
    # Importing sif2jax whole takes minutes, so its parent packages are left empty.
    spec = None if "sif2jax" in sys.modules else importlib.util.find_spec("sif2jax")
    if spec is not None and spec.origin is not None:
        root = Path(spec.origin).parent
        for name, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
            sys.modules[name] = types.ModuleType(name)
            sys.modules[name].__path__ = [str(path)]
    yield importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    yield importlib.import_module("sif2jax.cutest._quadratic_problems")
