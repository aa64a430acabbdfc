"""Run every rule on every problem."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

import jaxcg
from jaxcg.bench._blame import blaming
from jaxcg.bench._hashes import problem_hash, rule_hash
from jaxcg.bench._measure import Trial
from jaxcg.bench._reader import read_runs
from jaxcg.bench._run import FILE_NAME, Run, identity
from jaxcg.bench._selection import Problems, Rule, Rules, label_rules, size_problems
from jaxcg.bench._settings import GTOL, MAXITER, Settings
from jaxcg.bench._writer import append, prepare
from jaxcg.problems import Problem


def compare(
    rules: Rules,
    problems: Problems,
    sizes: int | Iterable[int] = 1000,
    *,
    line_search: Any = "strong_wolfe",
    restart: jaxcg.Restart | None = None,
    gtol: float = GTOL,
    norm: float = math.inf,
    maxiter: int = MAXITER,
    out: str | os.PathLike[str] | None = None,
    replace_stale: bool = False,
    progress: bool = False,
) -> list[Run]:
    """Run each rule on each problem at each size, in float64 whatever JAX's setting.

    Args:
        rules: Names in `jaxcg.RULES` and functions of `Products`, or a mapping from labels to them.
        problems: Names of problems and suites, and `Problem`s, which keep their own size.
        sizes: The numbers of variables. A suite's problems round them down to whole blocks.
        line_search: As for `minimize`.
        restart: A `Restart` for all rules, or `None` for each rule's own.
        gtol: A run succeeds if the gradient's norm is at most this.
        norm: The order of that norm.
        maxiter: The iteration limit.
        out: A folder. Each run is added to its `results.csv` as it ends, and runs that are already
            there are not repeated.
        replace_stale: Whether to set aside saved runs that were made with other settings, or with
            a rule or problem that has changed since. Otherwise they are an error.
        progress: Whether to show a progress bar.

    Returns:
        One `Run` for each problem, size and rule, in that order.

    Examples:
        >>> from jaxcg import bench
        >>> runs = bench.compare(["fr", "hs"], "diagonal4", 10, line_search="exact")
        >>> [(run.rule, run.success, run.nit) for run in runs]
        [('fr', True, 2), ('hs', True, 2)]
    """
    with jax.enable_x64(True):
        settings = Settings(
            line_search=line_search, restart=restart, gtol=gtol, norm=norm, maxiter=maxiter
        )
        plan = _Plan(label_rules(rules), size_problems(problems, sizes), settings)
        path = None if out is None else Path(out).expanduser() / FILE_NAME
        done = {} if path is None else _resume(plan, path, replace_stale)
        saved = sum(key in done for key in plan.keys)
        with tqdm(total=len(plan.keys), initial=saved, unit="run", disable=not progress) as bar:
            for run in plan.missing_runs(done, bar):
                if path is not None:
                    append(path, run)
                done[identity(run)] = run
                bar.update()
    return [done[key] for key in plan.keys]


class _Plan:
    """The runs that were asked for, and what marks a saved run as one of them."""

    def __init__(self, rules: dict[str, Rule], problems: list[Problem], settings: Settings) -> None:
        self.rules, self.problems, self.settings = rules, problems, settings
        self.keys = [(label, p.name, p.n) for p in problems for label in rules]
        self.rule_hashes = {label: rule_hash(label, rules[label], settings) for label in rules}
        self.problem_hashes = {(p.name, p.n): problem_hash(p) for p in problems}

    def missing_runs(self, done: Mapping[tuple[str, str, int], Run], bar: tqdm) -> Iterable[Run]:
        for problem in self.problems:
            trial, name, n = Trial(problem, self.settings), problem.name, problem.n
            for label, rule in self.rules.items():
                if (label, name, n) in done:
                    continue
                bar.set_postfix_str(f"{label} on {name}, n={n}")
                with blaming(f"Rule {label!r} on {name} (n={n})"):
                    measured = trial.measure(rule)
                yield Run(
                    rule=label,
                    problem=name,
                    n=n,
                    **measured,
                    settings=str(self.settings),
                    rule_hash=self.rule_hashes[label],
                    problem_hash=self.problem_hashes[name, n],
                )

    def why_stale(self, run: Run) -> str | None:
        if run.settings != str(self.settings):
            return f"they were made with [{run.settings}], and these with [{self.settings}]"
        if run.rule_hash != self.rule_hashes.get(run.rule, run.rule_hash):
            return f"rule {run.rule!r} has changed since, or jaxcg or JAX has"
        if run.problem_hash != self.problem_hashes.get((run.problem, run.n), run.problem_hash):
            return f"problem {run.problem!r} has changed since, or JAX has"
        return None


def _resume(plan: _Plan, path: Path, replace_stale: bool) -> dict[tuple[str, str, int], Run]:
    """The saved runs that still hold, with the file made ready for the rest."""
    saved = read_runs(path) if path.exists() and path.stat().st_size else []
    reasons = [reason for reason in map(plan.why_stale, saved) if reason]
    if reasons and not replace_stale:
        raise ValueError(
            f"{len(reasons)} of the runs in {path} cannot be mixed with new ones: {reasons[0]}. "
            "Choose another folder, or pass --replace-stale (replace_stale=True in Python)."
        )
    done = {identity(run): run for run in saved if not plan.why_stale(run)}
    if reasons or not all(key in done for key in plan.keys):
        prepare(path, done.values())
    return done
