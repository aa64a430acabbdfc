"""The time and memory of one solver on one job."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import large, solvers
from benchmarks.gpu import jobs

SOLVERS = {
    "default": solvers.ours(),
    "optax.lbfgs": solvers.optax_lbfgs,
    "optimistix BFGS": solvers.optimistix_bfgs,
}
HEADER = [
    *("Job", "Solver", "Outcome", "Value", "Passes", "Seconds", "µs per pass"),
    *("Over its gradients", "Peak MB", "Compile"),
]
LEGEND = f"""Times, in float64 unless a job says otherwise.

- Solved means ‖g‖∞ ≤ {solvers.GTOL:g} within {jobs.LIMIT:,} steps; under vmap a peer gets the
  lowest limit that solves 99% of the lanes. Networks are judged by the value reached.
- A pass is one evaluation of the objective; under vmap, those of the longest lane are counted.
- "Over its gradients" is the time over that of as many values and gradients in a compiled loop.
- Peak memory is XLA's plan for the compiled program: its arguments, temporaries and output."""


def device() -> str:
    first = jax.devices()[0]
    return f"{first.device_kind} ({first.platform}), {_capacity() / 1e9:.0f} GB to allocate"


def _capacity() -> int:
    if jax.default_backend() == "cpu":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return jax.devices()[0].memory_stats()["bytes_limit"]


@functools.cache
def _gradient_seconds(name: str, quick: bool) -> float:
    job = jobs.catalogue(quick)[name]()
    return large.gradient_seconds(job.fun, job.x0, *job.data)


def _too_large(needed: int) -> list[Any]:
    return [f"does not fit: needs at least {needed / 1e9:,.0f} GB"]


def _outcome(job: jobs.Job, x: jax.Array) -> list[Any]:
    value, gradient = jax.jit(jax.value_and_grad(job.fun))(x, *job.data)
    solved = jnp.abs(gradient).max(axis=-1) <= solvers.GTOL
    if job.batch is not None:
        return [f"solved {int(solved.sum()):,}", float(value)]
    return ["solved" if solved else "stopped short", float(value)]


def measure(name: str, solver: str, quick: bool) -> list[Any]:
    job = jobs.catalogue(quick)[name]()
    args = job.x0, *job.data
    matrices = job.x0.nbytes * job.x0.shape[-1]
    if solver == "optimistix BFGS" and matrices > _capacity():  # even compiling might not end
        return _too_large(matrices)
    with jax.default_matmul_precision(job.products):
        program = job.program(SOLVERS[solver], is_peer=solver != "default")
        compiled, compile_seconds, held = solvers.compile_timed(program, *args)
        peak = held + sum(arg.nbytes for arg in args)
        if peak > _capacity():
            return _too_large(peak)
        answer, seconds = solvers.best_time(lambda: compiled(*args), budget=3, most=5)
        passes = int(answer.nf.max())
        overhead = seconds / passes / _gradient_seconds(name, quick)
    costs = [passes, seconds, 1e6 * seconds / passes, overhead, peak / 1e6, compile_seconds]
    return [*_outcome(job, answer.x), *costs]
