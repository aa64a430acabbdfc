"""Run time, compile time and memory with each trick for XLA turned off."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxcg
from benchmarks import batches, large, report, solvers
from benchmarks.ablation import Switch, replaced
from jaxcg._xla import buffers

Job = tuple[Any, ...]  # a function and its arguments


def batch(job: Callable[[], batches.Batch]) -> Job:
    lanes = job()
    return lanes.mapped(solvers.ours(), solvers.MAXITER), lanes.starts, lanes.data


def single(n: int, **options: Any) -> Job:
    _, fun, x0 = next(large.problems(n))
    return functools.partial(solvers.ours(**options), fun), x0


def image() -> Job:
    """A leaf with two axes, and pairs."""
    _, fun, x0 = next(large.problems(400**2))
    solve = solvers.ours(memory=16)
    return functools.partial(solve, lambda x: fun(x.ravel())), x0.reshape(400, 400)


def leaves() -> Job:
    fun, layers = large.residual_network(200)
    return lambda x: jaxcg.minimize(fun, x, gtol=0, maxiter=10).fun, layers


JOBS = {
    "Rosenbrock batch": functools.partial(batch, batches.multistarts),
    "Decay batch": functools.partial(batch, batches.decays),
    "n = 8": functools.partial(single, 8),
    "n = 200, dense": functools.partial(single, 200, memory="dense"),
    "n = 100,000": functools.partial(single, 10**5),
    "n = 1,000,000": functools.partial(single, 10**6),
    "400 × 400, 16 pairs": image,
    "200 leaves": leaves,
}
BATCHES, LONG = ["Rosenbrock batch", "Decay batch"], ["n = 100,000", "n = 1,000,000"]

# Each with the jobs that reach it.
TRICKS: dict[str, tuple[Switch, list[str]]] = {
    "Scalar logic as one kernel": ({"_xla.kernels.on_cpu": lambda: False}, [*BATCHES, "n = 8"]),
    "Slots": ({"loop.fused.is_local": lambda _: False}, BATCHES),
    "Column-major slots": ({"loop.slots.column_major": lambda f, *args: f(*args)}, BATCHES),
    "Sums in one read": ({"_xla.sums.is_local": lambda _: False}, [*BATCHES, "n = 8", *LONG]),
    "Long sums in blocks": ({"_xla.sums._BLOCKED": np.inf}, LONG),
    "Small products written out": (
        {"_xla.products._FUSED_COLUMNS": 0, "_xla.products._SUMMED_ROWS": 0},
        [*BATCHES, "n = 8"],
    ),
    "Overwriting after the last read": ({"_xla.buffers.after": lambda _, new, old: new}, LONG),
    "Computing `z` twice": ({"_xla.buffers.repeated": lambda _, result, cheap: result}, LONG),
    "Barriers": (
        {"_xla.buffers.opaque": lambda tree: tree},
        [*LONG, "n = 200, dense", "400 × 400, 16 pairs"],
    ),
    "Pairs written in place": (
        {"_xla.buffers.with_rows": buffers._set_rows},
        ["400 × 400, 16 pairs"],
    ),
    "One kernel to unpack each shape": ({"_xla.packing.on_cpu": lambda: False}, ["200 leaves"]),
}


class Program(NamedTuple):
    run: Callable[[], Any]
    compile_seconds: float
    bytes_held: int


def compiled(job: str, switch: Switch) -> Program:
    function, *args = JOBS[job]()
    with replaced(switch):
        program, *costs = solvers.compile_timed(function, *args)
    return Program(functools.partial(program, *args), *costs)


def rows() -> Iterator[list[Any]]:
    usual = functools.cache(lambda job: compiled(job, {}))
    compiled("n = 8", {})  # the first compile of a process is slower
    for name, (switch, jobs) in TRICKS.items():
        for job in jobs:
            on, off = usual(job), compiled(job, switch)
            seconds = solvers.time_in_turns([on.run, off.run], turns=9)
            costs = off.compile_seconds / on.compile_seconds, off.bytes_held / on.bytes_held
            yield [name if job == jobs[0] else "", job, seconds[1] / seconds[0], *costs]


if __name__ == "__main__":
    report.start()
    report.table("Off, over on", ["Trick", "Job", "Time", "Compile", "Memory"], rows())
