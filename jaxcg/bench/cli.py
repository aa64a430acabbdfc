"""The `jaxcg` command."""

import argparse
import inspect
import io
import itertools
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

import jaxcg
from jaxcg import bench, problems
from jaxcg.bench import _arguments as arguments
from jaxcg.bench._blame import blaming
from jaxcg.bench._markdown import markdown
from jaxcg.bench._plots import file_axes, require_matplotlib
from jaxcg.bench._report import as_text, profiles, restored_images, write_tables
from jaxcg.bench._rule_files import load_rules
from jaxcg.bench._run import FILE_NAME
from jaxcg.bench._settings import Settings
from jaxcg.bench._table import tables
from jaxcg.problems._catalogue import FAMILIES
from jaxcg.rules.audit import Audit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 if `solve` fails to converge, and 2 for bad input."""
    args = arguments.parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show a β
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _tell(f"warning: {message}")
            status = _COMMANDS[args.command](args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        resume = " Run the same command to go on." if args.command == "compare" else ""
        _tell(f"interrupted.{resume}")
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, ImportError, OSError, MemoryError) as error:
        _tell(f"error: {_describe(error)}")
        return 2


def _compare(args: argparse.Namespace) -> int:
    out, rules = Path(args.out).expanduser(), load_rules(args.rules)
    experiment, runs, restorations = arguments.restoration(args, rules), [], []
    if args.problems:
        runs = bench.compare(
            rules,
            args.problems,
            args.sizes,
            starts=args.starts,
            seed=args.seed,
            **arguments.settings(args),
            out=out,
            replace_stale=args.replace_stale,
            progress=True,
        )
        _tell(f"the runs are in {out / FILE_NAME}")
    if experiment:
        out.mkdir(parents=True, exist_ok=True)
        restorations = experiment.run(progress=True)
    _tabulate([*runs, *restorations], out)
    if runs:
        print(f"Settings: {runs[0].settings}")
    if experiment:
        print(f"Settings for images: {experiment}")
    try:
        _draw(runs, restorations, out, args.format)
    except ImportError as error:
        _tell(f"{error}\nThen run the same command again to draw the figures.")
    return 0


def _plot(args: argparse.Namespace) -> int:
    source = Path(args.results).expanduser()
    runs = bench.load(source)
    out = Path(args.out or (source if source.is_dir() else source.parent)).expanduser()
    _tabulate(runs, out)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Left out")  # the table has said so
        _draw(runs, [], out, args.format)
    return 0


def _tabulate(results: Sequence[bench.Run | bench.Restoration], folder: Path) -> None:
    made = tables(results)
    print(as_text(made))
    write_tables(made, folder)
    _tell(f"the tables are in {folder / 'table-*'}, as Markdown and LaTeX")


def _draw(
    runs: list[bench.Run], restorations: list[bench.Restoration], folder: Path, suffix: str
) -> None:
    figures = itertools.chain(profiles(runs) if runs else [], restored_images(restorations))
    for name, figure in figures:
        _save(figure, folder / f"{name}.{suffix}")


def _solve(args: argparse.Namespace) -> int:
    problem = problems.get(args.problem, args.size)
    settings, rules = Settings(**arguments.settings(args)), load_rules(args.rules)
    if args.plot:
        require_matplotlib()
    known = "" if problem.f_min is None else f", whose minimum is {problem.f_min:.10g}"
    print(f"{problem.name} at n={problem.n}{known}\nSettings: {settings}")
    results = {}
    for label, rule in rules.items():
        with blaming(f"Rule {label!r}"):
            result, audit = settings.solve(problem.fun, problem.x0, rule, history=True)
        print(f"\n    rule: {label}\n{result}\nrestarts: {_restarts(result)}")
        print(f" formula: {_verdict(audit)}")
        results[label] = result
    if args.plot:
        ax = file_axes()
        bench.plot_convergence(results, ax).set_title(f"{problem.name}, n = {problem.n:,}")
        _save(ax.figure, Path(args.plot).expanduser())
    return 0 if all(result.success for result in results.values()) else 1


def _restarts(result: jaxcg.Result) -> int:
    """Among the directions that were searched, after the first."""
    assert result.history is not None
    return int(np.sum(np.asarray(result.history.restart)[1 : int(result.nit)]))


def _verdict(audit: Audit) -> str:
    worst = "none given" if np.isnan(float(audit.worst_descent)) else f"{audit.worst_descent:.4g}"
    return f"worst g·d / g·g {worst}; no descent {audit.uphill}; no number {audit.not_finite}"


def _list_rules(_: argparse.Namespace) -> int:
    for name, rule in jaxcg.RULES.items():
        source = re.split(r"\n\n|: \$", inspect.getdoc(rule) or "")[0]  # up to the first formula
        print(f"{name:8}{' '.join(source.split()).rstrip('.')}")
    print(f"{'auto':8}The default method of jaxcg.minimize")
    return 0


def _list_problems(_: argparse.Namespace) -> int:
    def suites(name: str) -> str:
        return " ".join(suite for suite, names in problems.SUITES.items() if name in names)

    rows = [[name, family.title, family.sizes, suites(name)] for name, family in FAMILIES.items()]
    print(markdown(["name", "function", "n", "suites"], rows, left=4))
    return 0


def _save(figure: "Figure", path: Path) -> None:
    path = path if path.suffix else path.with_suffix(".png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    _tell(f"drew {path}")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return f"Out of memory. {error}" if isinstance(error, MemoryError) else str(error)


def _tell(message: str) -> None:
    """Messages go to standard error, so that standard output is only the result."""
    print(f"jaxcg: {message}", file=sys.stderr)


_COMMANDS = {
    "compare": _compare,
    "solve": _solve,
    "plot": _plot,
    "rules": _list_rules,
    "problems": _list_problems,
}
