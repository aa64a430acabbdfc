"""`python -m benchmarks.gpu` at small sizes, and what it does when a row goes wrong."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import lax

from benchmarks.gpu import checks, conditionals, jobs, timings
from benchmarks.gpu.workers import OUT_OF_TIME, SKIPPED, Failure, Pool


def benchmark(out, *arguments, **environment):
    """The finished process, and the cells of its tables. Time is ample, for a busy machine."""
    command = ["-m", "benchmarks.gpu", "--quick", "--seconds", "3000", "--out", out, *arguments]
    run = subprocess.run(
        [sys.executable, *command],
        cwd=Path(__file__).parent.parent,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    return run, [line[2:-2].split(" | ") for line in run.stdout.splitlines() if line[:2] == "| "]


def test_a_quick_run_gives_every_row(tmp_path):
    run, rows = benchmark(tmp_path)
    assert run.returncode == 0, run.stdout + run.stderr
    assert (tmp_path / "gpu.md").read_text(encoding="utf-8") == run.stdout
    assert jax.devices()[0].device_kind in run.stdout
    assert sum(row[2] == "right" for row in rows) == 2 * len(checks.CHECKS)
    counted = {row[0] for row in rows if len(row) == 3 and row[1].isdigit()}
    assert counted == set(conditionals.METHODS)

    timed = {(row[0], row[1]): row[2:] for row in rows if row[1] in timings.SOLVERS}
    assert len(timed) == len(jobs.catalogue(quick=True)) * len(timings.SOLVERS)
    assert timed.pop(("Rosenbrock, n = 600,000", "optimistix BFGS"))[0].startswith("does not fit")
    for (job, solver), (outcome, *figures) in timed.items():
        assert all(float(figure.replace(",", "")) >= 0 for figure in figures)
        if solver == "default" and job.startswith("Rosenbrock"):
            assert outcome in ("solved", "solved 100")


BROKEN = """
import dataclasses, jaxcg
minimize = jaxcg.minimize
def broken(*args, **options):
    if "callback" in options:
        raise RuntimeError("no host")
    res = minimize(*args, **options)
    return dataclasses.replace(res, x=res.x + 1e-4) if "bounds" in options else res
jaxcg.minimize = broken
"""


def test_a_wrong_answer_or_an_error_is_named_and_fails_the_run(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BROKEN)
    path = os.pathsep.join([str(tmp_path), ".", os.environ.get("PYTHONPATH", ".")])
    only = "(callback|bounds, small|exact search), float64"
    run, rows = benchmark(tmp_path, "--only", only, PYTHONPATH=path)
    assert run.returncode == 1
    assert {row[0]: row[2] for row in rows[1:]} == {
        "callback": "raised RuntimeError: no host",
        "bounds, small": "wrong answer",
        "exact search": "right",
    }
    assert "bounds, small, float64" in run.stdout.splitlines()[-1]


def test_a_task_that_dies_or_hangs_costs_only_itself():
    tasks = {"dies": partial(os._exit, 1), "works": partial(pow, 2, 3)}
    late = {"hangs": partial(time.sleep, 3600), "waits": partial(pow, 2, 3)}
    with Pool(1, patience=600) as pool:
        outcomes = dict(pool.run(tasks, deadline=np.inf))
        assert outcomes == {"dies": Failure("its process died"), "works": 8}
        outcomes = dict(pool.run(late, deadline=time.monotonic() + 2))
        assert outcomes == {"hangs": OUT_OF_TIME, "waits": SKIPPED}


@pytest.mark.parametrize("calls", [0, 2])
def test_conditionals_are_counted_for_each_call_in_the_loop_and_for_cuda_alone(calls):
    @jax.jit
    def branch(x):
        return lax.cond(x > 0, lax.sin, lax.cos, x)

    def body(x):
        for _ in range(calls):
            x = branch(x)
        x = lax.platform_dependent(x, cpu=branch, default=lax.exp)
        return lax.while_loop(lambda x: x < 5, lax.exp, x)

    def solve(x):
        return lax.while_loop(lambda x: x < 9, body, branch(x))

    assert conditionals.inside_loops(solve, np.float64(1)) == [calls, 1]
