"""False successes and false failures, beside SciPy's L-BFGS-B and optimistix's BFGS."""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcg
from benchmarks import report
from benchmarks.verdicts import problems
from benchmarks.verdicts.problems import SHAPES, Instance

SIZES = 4, 20, 100, 400
DTYPES = np.float32, np.float64

Solve = Callable[[Instance, Any], tuple[Any, Any, Any]]  # -> x, success, evaluations


class Outcome(NamedTuple):
    solver: str
    shape: str
    n: int
    dtype: str
    seed: int
    success: bool
    right: bool
    evaluations: int


def ours(fun: Callable[..., Any]) -> Solve:
    @jax.jit
    def solve(p: Instance, bounds: Any) -> tuple[Any, Any, Any]:
        res = jaxcg.minimize(fun, p.x0, (p,), bounds=bounds)
        return res.x, res.success, res.nfev

    return solve


def scipy_lbfgsb(fun: Callable[..., Any]) -> Solve:
    import scipy.optimize

    both = jax.jit(jax.value_and_grad(fun))

    def solve(p: Instance, bounds: Any) -> tuple[Any, Any, Any]:
        on_device = jax.device_put(p)

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, g = both(x.astype(p.x0.dtype), on_device)
            return float(value), np.asarray(g, float)

        box = None if bounds is None else scipy.optimize.Bounds(*bounds)
        res = scipy.optimize.minimize(evaluate, p.x0, jac=True, method="L-BFGS-B", bounds=box)
        return res.x, res.success, res.nfev

    return solve


def optimistix_bfgs(fun: Callable[..., Any]) -> Solve:
    """It has no default tolerances, so it gets 1e-8, or 1e-5 in float32."""
    import optimistix as optx

    @jax.jit
    def solve(p: Instance, _: None) -> tuple[Any, Any, Any]:
        tolerance = 1e-8 if p.x0.dtype == np.float64 else 1e-5
        with jax.enable_x64(p.x0.dtype == np.float64):
            res = optx.minimise(fun, optx.BFGS(tolerance, tolerance), p.x0, p, throw=False)
        return res.value, res.result == optx.RESULTS.successful, res.stats["num_steps"]

    return solve


SOLVERS = {"jaxcg": ours, "SciPy L-BFGS-B": scipy_lbfgsb, "optimistix BFGS": optimistix_bfgs}


def outcomes(solver: str, seeds: range, sizes: tuple[int, ...] = SIZES) -> Iterator[Outcome]:
    for shape, n, dtype in itertools.product(SHAPES, sizes, DTYPES):
        if shape == "bounds" and solver == "optimistix BFGS":
            continue
        solve = SOLVERS[solver](problems.objective(shape))
        for seed in seeds:
            p = problems.draw(shape, n, dtype, seed)
            x, success, evaluations = solve(p, problems.bounds(shape, p))
            right = problems.is_at_minimum(shape, p, x)
            yield Outcome(
                solver, shape, n, dtype.__name__, seed, bool(success), right, int(evaluations)
            )
        jax.clear_caches()  # hundreds of live programs exhaust a process's memory maps


def rates(title: str, found: list[Outcome], group: Callable[[Outcome], Any]) -> None:
    def row(name: Any) -> list[Any]:
        own = [outcome for outcome in found if group(outcome) == name]
        counts = (
            sum((outcome.success, outcome.right) == pair for outcome in own)
            for pair in ((True, True), (False, False), (True, False), (False, True))
        )
        return [name, len(own), *(f"{count:,} ({count / len(own):.1%})" for count in counts)]

    header = ["", "Problems", "Solved", "Failed, and said so", "False success", "False failure"]
    report.table(title, header, map(row, dict.fromkeys(map(group, found))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25, help="for each shape, size and dtype")
    parser.add_argument("--first-seed", type=int, default=1000, help="lower ones were tuned on")
    parser.add_argument("--no-peers", action="store_true", help="run jaxcg alone")
    options = parser.parse_args()
    report.start()
    run = functools.partial(
        outcomes, seeds=range(options.first_seed, options.first_seed + options.seeds)
    )
    found = list(run("jaxcg"))
    rates("jaxcg by size", found, lambda outcome: outcome.n)
    rates("jaxcg by shape", found, lambda outcome: outcome.shape)
    if not options.no_peers:
        found += itertools.chain.from_iterable(map(run, list(SOLVERS)[1:]))
    rates("All solvers", found, lambda outcome: outcome.solver)


if __name__ == "__main__":
    main()
