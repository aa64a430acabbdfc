"""Evaluations with each heuristic of `"auto"` turned off."""

import argparse
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import report
from benchmarks.ablation import Switch, replaced
from benchmarks.ablation.problems import SETS, Counts
from jaxcg.line_search.first_trial import FIRST_TRIALS
from jaxcg.metrics.base import Sample
from jaxcg.metrics.lbfgs import _fitted_diagonal
from jaxcg.solver.interpolation import Interpolation, OnQuadratics


def never(*_: Any) -> Any:
    return jnp.asarray(False)


_ALLOWED = OnQuadratics._allowed_deviation
_JUMPS, CG = "solver.interpolation", ["CG", "Plain CG"]

# Each with the sets of problems that reach it.
HEURISTICS: dict[str, tuple[Switch, list[str]]] = {
    "Interpolation": (
        {"solver.auto.OnQuadratics": lambda *_, **__: Interpolation()},
        ["BFGS", "CG"],
    ),
    "Its limit on amplified errors": ({f"{_JUMPS}._MOST_DRIFT": np.inf}, CG),
    "Its bolder form for CG": (
        {
            f"{_JUMPS}.OnQuadratics._allowed_deviation": lambda self, secant: _ALLOWED(
                OnQuadratics(self.eps, for_cg=False), secant
            )
        },
        CG,
    ),
    "Evaluating a gradient that has cancelled": (
        {f"{_JUMPS}.OnQuadratics.rechecked": Interpolation.rechecked},
        ["BFGS", "CG"],
    ),
    "Ending a search from an estimate early": ({f"{_JUMPS}._MOST_TRIALS": 1000}, CG),
    "Going back from a lost iterate": ({f"{_JUMPS}.is_lost": never}, ["Walls"]),
    "Backtracking at the domain's edge": (
        {"line_search.wolfe.flattens_toward_edge": never},
        ["CG"],
    ),
    "Taking a trial that meets the tolerance": (
        {"line_search.wolfe.InteriorWolfe._settles_for": never},
        ["BFGS", "Plain CG"],
    ),
    "Scaling the BFGS matrix up": ({"metrics.bfgs._MOST_GROWTH": 1.0}, ["BFGS"]),
    "Restarting a stale direction": ({f"{_JUMPS}._STALE_DECREASE": 0.0}, CG),
    "The cap on β": ({"solver.auto.dy": lambda _: jnp.inf}, CG),
    "Powell's restart at 0.9": ({"solver.auto.lost_orthogonality": never}, CG),
    "The test for a plane": ({"solver.auto.keeps_to_plane": never}, ["Plain CG", "Own starts"]),
    "The cautious first trial": (
        {
            "line_search.first_trial.FIRST_TRIALS": {
                **FIRST_TRIALS,
                "cautious": FIRST_TRIALS["same_curvature"],
            }
        },
        CG,
    ),
    "CG's fitted diagonal": ({"solver.auto._cheapest": lambda *_: None}, ["CG"]),
    "Dropping one that fits worse than none": ({"metrics.diagonal._ROUNDING": np.inf}, ["CG"]),
    "Asking more of the next": ({"metrics.diagonal._CAUTIOUS_IMPROVEMENT": 2.0}, ["CG"]),
    "Renewing it at the domain's edge": (
        {"solver.step.Sample": lambda *fields: Sample(*fields[:-1], never())},
        ["CG"],
    ),
    "L-BFGS's fitted diagonal": (
        {"metrics.lbfgs._fitted_diagonal": lambda *_: lambda v: v},
        ["Bounds", "Models"],
    ),
    "Its higher level in a long memory": (
        {"metrics.lbfgs._fitted_diagonal": lambda ring, _: _fitted_diagonal(ring, False)},
        ["Models"],
    ),
    "Dropping pairs that disagree": ({"metrics.lbfgs._DISAGREES": np.inf}, ["Models"]),
    "Ending a search past a breakpoint": (
        {"solver.decision._BREAKPOINT_SLOPE": -np.inf},
        ["Bounds, hfg", "Lassos"],
    ),
    "Waiting to leave zero": ({"spaces.orthants._STANDS_OUT": 0.0}, ["Lassos"]),
}


def run(heuristic: str | None, problems: str) -> Counts:
    jax.config.update("jax_enable_x64", True)
    with replaced(HEURISTICS[heuristic][0] if heuristic else {}):
        return SETS[problems]()


def compared(off: Counts, on: Counts) -> list[Any]:
    """Ratios are over the starts that both solve."""
    logs = {name: np.log(off[name] / on[name]) for name in on}
    means = {name: np.nanmean(log) for name, log in logs.items() if not np.isnan(log).all()}
    lost = sum(np.isnan(off[name]).sum() - np.isnan(on[name]).sum() for name in on)
    if not means:
        return [np.nan, "", int(lost)]
    worst = max(means, key=means.__getitem__)
    return [np.exp(np.mean([*means.values()])), f"{np.exp(means[worst]):.3g}, {worst}", int(lost)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="REGEX", help="the heuristics to run")
    only = parser.parse_args().only
    print(report.versions())
    tasks = [(h, s) for h, (_, sets) in HEURISTICS.items() if re.search(only, h) for s in sets]
    # A process for each, since a rule's trace outlives JAX's caches.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, max_tasks_per_child=1) as pool:
        on = {s: pool.submit(run, None, s) for s in dict.fromkeys(s for _, s in tasks)}
        off = {task: pool.submit(run, *task) for task in tasks}
        rows = ([h, s, *compared(off[h, s].result(), on[s].result())] for h, s in tasks)
        header = ["Heuristic", "Problems", "Geometric mean", "The worst", "Solves lost"]
        report.table("Evaluations, off over on", header, rows)


if __name__ == "__main__":
    main()
