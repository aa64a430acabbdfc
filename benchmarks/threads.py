"""The batches with jaxcg's default stop, under `vmap` and on every core, and as least squares."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import batches, report, solvers
from benchmarks.batches import Batch


def row_solvers(batch: Batch) -> dict[str, Callable[[Any], Any]]:
    """Each takes a start and its data, and gives the point that it reaches."""

    def peer(name: str) -> Callable[[Any], Any]:
        solve = batches.PEERS[name]
        limit = batches.lowest_limit(solve, batch)
        return lambda row: solve(batch.objective(row[1]), row[0], limit=limit).x

    return {
        "minimize": lambda row: jaxcg.minimize(batch.objective(row[1]), row[0]).x,
        "minimize, gtol": lambda row: solvers.ours()(batch.objective(row[1]), row[0]).x,
        "least_squares": lambda row: jaxcg.least_squares(batch.residuals, row[0], (row[1],)).x,
        **{name: peer(name) for name in batches.PEERS if name.startswith("optimistix")},
    }


def rows(job: Callable[..., Batch], lanes: int) -> Iterator[list[Any]]:
    batch, many = job(), job(lanes=lanes)
    for name, solve in row_solvers(batch).items():
        vmapped = functools.partial(jax.jit(jax.vmap(solve)), (batch.starts, batch.data))
        mapped = functools.partial(jaxcg.map, solve, (many.starts, many.data))
        solved = int(np.sum(batch.solved(vmapped())))
        seconds = solvers.time_in_turns([vmapped])
        if name != "minimize, gtol":
            mapped()
            seconds += solvers.time_in_turns([functools.partial(mapped, workers=1), mapped], 2)
        yield [name, solved, *seconds, *[np.nan] * (3 - len(seconds))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=32_768, help="for jaxcg.map")
    lanes = parser.parse_args().lanes
    report.start()
    header = ["Solver", "Solved", f"vmap of {batches.LANES:,}"]
    header += [f"map of {lanes:,}, one worker", "All cores"]
    for title, job in batches.JOBS.items():
        report.table(title, header, rows(job, lanes))


if __name__ == "__main__":
    main()
