"""`scipy_method` beside L-BFGS-B: calls on the real models and without a gradient, and own time."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import jaxcg
from benchmarks import report, solvers
from benchmarks.models.__main__ import CONFIRMATION, DESIGN, normalised
from benchmarks.verdicts import problems

METHODS = {"jaxcg": jaxcg.scipy_method, "L-BFGS-B": "L-BFGS-B"}


def models() -> None:
    """To ‖g‖∞ ≤ 1e-6 ‖g_start‖∞."""
    options = {"gtol": solvers.GTOL, "ftol": 0, "maxiter": solvers.MAXITER, "maxfun": 10**6}
    runs: dict[str, dict[str, Any]] = {
        "L-BFGS-B": {"method": "L-BFGS-B"},
        "L-BFGS-B, maxcor=100": {"method": "L-BFGS-B", "options": options | {"maxcor": 100}},
        "jaxcg": {"method": jaxcg.scipy_method},
        "jaxcg, with a callback": {"method": jaxcg.scipy_method, "callback": lambda x: None},
    }
    counts = []

    def rows() -> Iterator[list[Any]]:
        for model in DESIGN + CONFIRMATION:
            fun, x0 = normalised(model)
            objective = solvers.HostObjective(fun)
            counts.append([])
            for run in runs.values():
                objective.nf = 0
                res = scipy.optimize.minimize(
                    objective.both, x0, jac=True, **{"options": options} | run
                )
                solved = np.abs(objective.gradient(res.x)).max() <= solvers.GTOL
                counts[-1].append(objective.nf if solved else np.nan)
            yield [model.__name__.replace("_", " ").capitalize(), x0.size, *counts[-1]]

    report.table("Calls, each for a value and gradient", ["Model", "n", *runs], rows())
    ratios = np.array(counts) / np.array(counts)[:, :1]
    means = ["Geometric mean", *np.exp(np.log(ratios).mean(axis=0))]
    report.table("Over L-BFGS-B", ["", *runs], [means, ["The worst", *ratios.max(axis=0)]])


def differences() -> None:
    """With default options and no gradient. Each minimum is at 1 in every variable."""
    stiffness = np.geomspace(1, 1e4, 10)
    cases: dict[str, tuple[Callable[[np.ndarray], float], np.ndarray]] = {
        "Rosenbrock": (rosen, np.array([-1.2, 1])),
        "Rosenbrock, from zero": (rosen, np.zeros(10)),
        "The same, times 1e-8": (lambda x: 1e-8 * rosen(x), np.zeros(10)),
        "The same, plus 1e6": (lambda x: 1e6 + rosen(x), np.zeros(10)),
        "A bowl, of condition 1e4": (lambda x: stiffness @ np.cosh(x - 1), np.zeros(10)),
        "A round bowl": (lambda x: np.sum((x - 1) ** 2), np.zeros(10)),
    }

    def cells(fun: Any, x0: np.ndarray, method: Any) -> list[Any]:
        res = scipy.optimize.minimize(fun, x0, method=method)
        return [res.nfev, f"{np.abs(res.x - 1).max():.0e}", bool(res.success)]

    header = [text for name in METHODS for text in (f"{name}: calls", "error", "success")]
    rows = (
        [name, x0.size, *(cell for method in METHODS.values() for cell in cells(fun, x0, method))]
        for name, (fun, x0) in cases.items()
    )
    report.table("Finite differences", ["Function", "n", *header], rows)


def verdicts() -> None:
    """The problems of `benchmarks.verdicts` in four variables, with no gradient."""

    def outcomes(method: Any, dtype: type) -> Iterator[tuple[bool, bool, int]]:
        for shape in problems.SHAPES:
            fun = jax.jit(problems.objective(shape))
            for p in (problems.draw(shape, 4, dtype, seed) for seed in range(160)):
                box = problems.bounds(shape, p)
                res = scipy.optimize.minimize(
                    lambda x, fun, p: dtype(fun(x.astype(dtype), p)),
                    p.x0.astype(float),
                    args=(fun, jax.device_put(p)),
                    method=method,
                    bounds=box and scipy.optimize.Bounds(*box),
                    options={"maxfun": 5000},
                )
                yield res.success, problems.is_at_minimum(shape, p, res.x), res.nfev

    def row(name: str, dtype: type) -> list[Any]:
        success, right, calls = map(np.array, zip(*outcomes(METHODS[name], dtype), strict=True))
        counts = [int(flags.sum()) for flags in (right, success & ~right, right & ~success)]
        return [f"{name}, {dtype.__name__}", len(calls), *counts, float(np.median(calls))]

    header = ["Method", "Problems", "Solved", "False successes", "False failures", "Median calls"]
    rows = (row(name, dtype) for name in METHODS for dtype in (np.float64, np.float32))
    report.table("Verdicts from finite differences", header, rows)


def own_time() -> None:
    """All that `minimize` takes beyond the user's functions, setting up included."""
    compiles = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: event.endswith("backend_compile_duration") and compiles.append(1)
    )

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time()])

    def run(method: Any, n: int, k: int) -> tuple[np.ndarray, int]:
        """The function, tolerance, limits and bounds all differ with `k`."""
        inside = np.zeros(2)

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            start, output = clocks(), (rosen(x) + k, rosen_der(x))
            inside[:] += clocks() - start
            return output

        options = {"gtol": 1e-6 / (1 + k), "ftol": 0, "maxiter": 500 + k, "maxfun": 1000 + k}
        bounds, start = scipy.optimize.Bounds(-5 - k, 5 + k), clocks()
        res = scipy.optimize.minimize(
            fun, np.zeros(n), jac=True, method=method, bounds=bounds, options=options
        )
        return clocks() - start - inside, res.nfev

    def row(name: str, n: int) -> list[Any]:
        first = run(METHODS[name], n, 0)[0][0]
        compiles.clear()
        later = [seconds / calls for seconds, calls in (run(METHODS[name], n, k) for k in range(7))]
        return [name, n, *(1e3 * np.median(later, axis=0)), first, len(compiles)]

    header = ["Method", "n", "ms per call", "Of CPU time", "First solve, s", "Compiles after it"]
    report.table("Own time", header, (row(name, n) for n in (10, 100, 1000) for name in METHODS))


def main() -> None:
    parts = {"models": models, "differences": differences, "verdicts": verdicts, "time": own_time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    report.start()
    print(f"SciPy {scipy.__version__}")
    for name, part in parts.items():
        if only in (None, name):
            part()


if __name__ == "__main__":
    main()
