"""jaxcg beside its peers on CUTEst. Rows are saved as they come, and a second run resumes."""

import argparse
import csv
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import cutest_problems, report, solvers
from benchmarks.cutest_problems import Problem
from jaxcg import bench

JITTED = {
    "unconstrained": {
        "default": solvers.ours(),
        "memory=0": solvers.ours(memory=0),
        "optax.lbfgs": solvers.optax_lbfgs,
    },
    "bounded": {"default": solvers.ours()},
}
# The first of each is the reference for ratios.
ON_HOST = {
    "unconstrained": {
        "CG_DESCENT, memory 11": solvers.cg_descent(11),
        "CG_DESCENT, memory 0": solvers.cg_descent(0),
    },
    "bounded": {"SciPy L-BFGS-B": solvers.scipy_solver("L-BFGS-B")},
}
COMPILED_ONLY = {"hfg": solvers.ours(beta="hfg"), "optimistix CG": solvers.optimistix_cg}
COLUMNS = ["problem", "n", "solver", "solved", "evaluations", "seconds", "compile"]

Results = dict[str, dict[str, dict[str, float]]]  # solver -> problem -> column


def measure(kind: str, problem: Problem, compile_others: bool) -> Iterator[list[Any]]:
    name, fun, x0, bounds = problem
    objective = solvers.HostObjective(fun)

    def row(solver: str, timing: solvers.Timing) -> list[Any]:
        x, nf, ng, _ = timing.answer
        solved = cutest_problems.error(x, objective.gradient(np.array(x)), bounds) <= solvers.GTOL
        return [name, x0.size, solver, int(solved), int(nf + 2 * ng), *timing[1:3]]

    for solver, solve in JITTED[kind].items():
        extra = () if bounds is None else (bounds,)
        yield row(
            solver,
            solvers.time_jitted(lambda x, *b, s=solve: s(fun, x, *b), x0, *extra, budget=0.1),
        )
    for solver, solve in ON_HOST[kind].items():
        yield row(solver, solvers.time_on_host(solve, objective, x0, bounds, budget=0.1))
    for solver, solve in COMPILED_ONLY.items() if compile_others else ():
        start = time.perf_counter()
        jax.jit(lambda x, s=solve: s(fun, x)).lower(x0).compile()
        yield [name, x0.size, solver, 0, np.nan, np.nan, time.perf_counter() - start]


def read(path: Path) -> Results:
    results: Results = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            runs, problem = results.setdefault(row.pop("solver"), {}), row.pop("problem")
            runs[problem] = {column: float(value) for column, value in row.items()}
    return results


def ratio(results: Results, solver: str, peer: str, column: str, among: list[str]) -> float:
    """A geometric mean over the problems that both solve; for compile time, that both compiled."""
    ours, theirs = results[solver], results[peer]
    both = [p for p in among if p in ours and p in theirs]
    both = [p for p in both if column == "compile" or (ours[p]["solved"] and theirs[p]["solved"])]
    logs = [np.log(ours[p][column] / theirs[p][column]) for p in both]
    return float(np.exp(np.mean(logs))) if logs else np.nan


def summarise(kind: str, results: Results) -> None:
    names = [name for name in cutest_problems.names(kind) if name in results["default"]]
    large = [name for name in names if results["default"][name]["n"] >= 1000]
    reference, compared = next(iter(ON_HOST[kind])), [*JITTED[kind], *ON_HOST[kind]]
    tuning = cutest_problems.names(kind)[::2]
    halves = {"All": names, "The other half": [name for name in names if name not in tuning]}
    for title, among in halves.items():
        if not among:
            continue
        rows = [
            [
                solver,
                sum(int(results[solver][p]["solved"]) for p in among),
                ratio(results, solver, reference, "evaluations", among),
                ratio(results, solver, reference, "seconds", among),
                ratio(results, solver, reference, "seconds", [p for p in among if p in large]),
                float(np.median([results[solver][p]["compile"] for p in among])),
            ]
            for solver in compared
        ]
        header = ["Solver", "Solved", "nf + 2 ng", "Time", "Time, n ≥ 1,000", "Median compile"]
        report.table(f"{title}: {len(among)} problems, against {reference}", header, rows)
    tiny = [name for name in names if results["default"][name]["n"] <= 4]
    sizes = {"all": names, "n ≤ 4": tiny, "n > 4": [name for name in names if name not in tiny]}
    pairs = [
        ("memory=0", "CG_DESCENT, memory 0", "evaluations"),
        ("default", "optax.lbfgs", "seconds"),
        ("default", "optax.lbfgs", "compile"),
        ("hfg", "optimistix CG", "compile"),
    ]
    rows = [
        [*pair, *(ratio(results, *pair, among) for among in sizes.values())]
        for pair in pairs
        if pair[1] in results
    ]
    report.table("Other ratios", ["Solver", "Against", "Of", *sizes], rows)


def plot_profiles(kind: str, results: Results, path: Path) -> None:
    import matplotlib.pyplot as plt

    unmeasured = {"status": "", "nit": 0, "njev": 0, "fun": np.nan, "grad_norm": np.nan}
    runs = [
        bench.Run(
            rule=f"jaxcg, {solver}" if solver in ("default", "memory=0") else solver,
            problem=name,
            n=int(row["n"]),
            success=bool(row["solved"]),
            nfev=int(row["evaluations"]),
            seconds=row["seconds"],
            compile_seconds=row["compile"],
            **unmeasured,
        )
        for solver in [*JITTED[kind], *ON_HOST[kind]]
        for name, row in results[solver].items()
    ]
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for panel, metric, title in zip(
        panels, ["nfev", "seconds"], ["nf + 2 ng", "Run time"], strict=True
    ):
        bench.plot_profile(runs, metric, panel).set(title=title, xlim=(1, 128))
    panels[1].get_legend().remove()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=list(JITTED))
    parser.add_argument(
        "--jitter", type=float, default=0.0, help="perturb the starts by this share"
    )
    parser.add_argument("--seed", type=int, default=0, help="of that perturbation")
    parser.add_argument("--every", type=int, default=1, help="take every k-th problem")
    parser.add_argument("--two", action="store_true", help="only the default and the first peer")
    options = parser.parse_args()
    report.start()
    if options.two:
        for table in JITTED, ON_HOST:
            table[options.kind] = dict([next(iter(table[options.kind].items()))])
        COMPILED_ONLY.clear()
    kind, names = options.kind, cutest_problems.names(options.kind)[:: options.every]
    draw = f"-{options.seed}" if options.seed else ""
    draw += "-two" if options.two else ""
    path = report.RESULTS / f"cutest-{kind}-{options.every}-{options.jitter:g}{draw}.csv"
    if not path.exists():
        path.write_text(",".join(COLUMNS) + "\n")
    done = read(path).get("default", {})
    left = [name for name in names if name not in done]
    for problem in cutest_problems.load(kind, left, options.jitter, options.seed):
        sample = kind == "unconstrained" and problem.name in names[::5]
        rows = list(measure(kind, problem, compile_others=sample))
        with path.open("a", newline="") as file:
            csv.writer(file).writerows(rows)
    summarise(kind, read(path))
    plot_profiles(kind, read(path), path.with_suffix(".png"))


if __name__ == "__main__":
    main()
