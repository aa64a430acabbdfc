"""Iranian Journal of Optimization 12(1), 33–44 (2020): `clcs` against `hcg` and `lscdcc`."""

import math
from collections.abc import Iterator

import jaxcg
from benchmarks.papers.experiment import POWELL, Experiment, failures, summary, within
from jaxcg.bench._table import markdown

RULES = ["clcs", "hcg", "lscdcc"]
SIZES = [100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000]
# "A log-ratio of 0.5" is a factor that depends on the base, which is not known to us.
BASES = {"2": 2, "$e$": math.e}
PAPER = {"nit": ["82%", "72%", "79%"], "seconds": ["62%", "15%", "44%"]}
PAPER_SOLVED = ["88%", "88%", "85%"]


def reproduce(experiment: Experiment) -> Iterator[str]:
    runs = experiment.run(
        "runs",
        RULES,
        ["clcs"],
        SIZES,
        line_search=jaxcg.StrongWolfe(c1=1e-4, c2=1e-3, first_trial="one"),
        restart=POWELL,
        gtol=1e-4,
        norm=math.inf,
        maxiter=10_000,
    )
    any_finite_ratio = 1e300
    rows = [["Solved: paper", *PAPER_SOLVED], ["Ours", *within(runs, "nit", any_finite_ratio)]]
    for metric, name in ("nit", "iterations"), ("seconds", "time"):
        rows.append([f"Within a log-ratio of 0.5 in {name}: paper", *PAPER[metric]])
        rows += [[f"Ours, base {b}", *within(runs, metric, BASES[b] ** 0.5)] for b in BASES]
    yield markdown(["Share of all problems", *RULES], rows)
    yield markdown(["Ours", *RULES], summary(runs, baseline="lscdcc"))
    yield failures(runs)
    yield experiment.profiles("profiles", runs, "nit", "seconds")
