"""From runs to totals, their intervals, and performance ratios."""

import warnings
from collections.abc import Iterable

import numpy as np

from jaxcg._checks import known_name
from jaxcg.bench._run import Run, describe, identity

METRICS = {"nit": "iterations", "nfev": "evaluations", "njev": "gradients", "seconds": "time"}
# Two equal rules split k functions all one way with chance 2 / 2ᵏ, which is over 5% up to k = 5.
FEWEST_FUNCTIONS = 6
_RESAMPLES = 10_000


class Grid:
    """Runs by problem, size and start, and by rule. Only what every rule has run is a fair test."""

    def __init__(self, runs: Iterable[Run]) -> None:
        runs = list(runs)
        self.rules = list(dict.fromkeys(run.rule for run in runs))
        cases: dict[tuple[str, int, int], dict[str, Run]] = {}
        for run in runs:
            case = cases.setdefault((run.problem, run.n, run.start), {})
            if run.rule in case:
                raise ValueError(f"There are two runs of {describe(*identity(run))}.")
            case[run.rule] = run
        complete = [case for case in cases.values() if len(case) == len(self.rules)]
        self.rows = [[case[rule] for rule in self.rules] for case in complete]
        if not self.rows:
            raise ValueError("There is nothing to compare: no problem has been run by every rule.")
        if len(complete) < len(cases):
            warnings.warn(
                f"Left out {len(cases) - len(complete)} of {len(cases)} problems, which not every "
                "rule has run.",
                stacklevel=3,
            )
        self.solved = np.array([[run.success for run in row] for row in self.rows])
        self.solved_by_all = self.solved.all(axis=1)
        self.has_starts = any(row[0].start for row in self.rows)
        self._functions = np.array([row[0].problem for row in self.rows])
        self.common_functions = np.unique(self._functions[self.solved_by_all])

    def costs(self, metric: str) -> np.ndarray:
        metric = known_name("metric", metric, METRICS)
        return np.array([[getattr(run, metric) for run in row] for row in self.rows])

    def totals(self, metric: str) -> dict[str, float]:
        sums = self.costs(metric)[self.solved_by_all].sum(axis=0)
        return dict(zip(self.rules, sums.tolist(), strict=True))

    def intervals(self, metric: str, baseline: str) -> dict[str, tuple[float, float]]:
        """A 95% interval for each other rule's total over the baseline's, or none if too few.

        The sizes and starts of one function are not independent, so functions are resampled whole.
        Each is kept or dropped on a coin's toss. Drawing with replacement would give intervals that
        are too short, since a few costly functions make up most of a total.
        """
        count, base = len(self.common_functions), self.rules.index(baseline)
        if count < FEWEST_FUNCTIONS or not self.totals(metric)[baseline]:
            return {}
        members = (self.common_functions[:, None] == self._functions) & self.solved_by_all
        kept = np.random.default_rng(0).integers(2, size=(_RESAMPLES, count))
        sums = kept @ (members @ self.costs(metric))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = sums / sums[:, [base]]
        # A resample that keeps no cost rules out no ratio.
        low = np.quantile(np.where(np.isnan(ratios), 0, ratios), 0.025, axis=0, method="lower")
        high = np.quantile(
            np.where(np.isnan(ratios), np.inf, ratios), 0.975, axis=0, method="higher"
        )
        ends = zip(self.rules, low.tolist(), high.tolist(), strict=True)
        return {rule: (least, most) for rule, least, most in ends if rule != baseline}


def totals(runs: Iterable[Run], metric: str = "nit") -> dict[str, float]:
    """Each rule's total cost over the problems that every rule solved.

    A failure has no cost to add: counting it as the limit, or as what it spent, would let the limit
    or an early breakdown decide the total.

    Args:
        runs: From `compare` or `load`.
        metric: `"nit"`, `"nfev"`, `"njev"` or `"seconds"`.
    """
    return Grid(runs).totals(metric)


def performance_ratios(runs: Iterable[Run], metric: str = "nit") -> dict[str, np.ndarray]:
    """Dolan and Moré's ratios: each run's cost over the least cost of solving its problem.

    A failure's ratio is infinite, and a problem that no rule solved stays in, so the profile at
    `tau` is `np.mean(ratios <= tau)`. A count of zero is taken as one.

    Args:
        runs: From `compare` or `load`.
        metric: `"nit"`, `"nfev"`, `"njev"` or `"seconds"`.

    Returns:
        For each rule, one ratio for each problem, size and start.
    """
    grid = Grid(runs)
    costs = grid.costs(metric)
    if metric.lower() != "seconds":
        costs = np.maximum(costs, 1)
    elif np.any(costs[grid.solved] == 0):
        raise ValueError("Some times are zero, so they have no ratio. Were they rounded?")
    costs = np.where(grid.solved, costs, np.inf)
    best = costs.min(axis=1, keepdims=True)
    ratios = costs / np.where(np.isfinite(best), best, 1)
    return dict(zip(grid.rules, ratios.T, strict=True))
