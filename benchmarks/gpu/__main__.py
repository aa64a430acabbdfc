"""Check answers on whatever device JAX finds, then time jaxcg beside its peers.

The exit status is 1 unless every check ran and was right, and no other row raised an error, other
than for want of memory or time.
"""

import argparse
import itertools
import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import report
from benchmarks.gpu import checks, conditionals, jobs, timings
from benchmarks.gpu.workers import OUT_OF_TIME, SKIPPED, Failure, Pool

Key = tuple[str, ...]  # a row's first cells


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small sizes, to see on a CPU that it works")
    add("--out", type=Path, default=report.RESULTS, metavar="DIR", help="where gpu.md is added to")
    add("--seconds", type=float, default=450, help="when to stop, whatever is left (450)")
    add("--only", type=re.compile, default="", metavar="REGEX", help="run the rows that match")
    return parser.parse_args()


def main() -> int:
    options, start = parse(), time.monotonic()
    options.out.mkdir(parents=True, exist_ok=True)
    log = options.out / "gpu.md"

    def table(
        pool: Pool,
        title: str,
        header: list[str],
        task: Callable[..., list[Any]],
        keys: Iterable[Key],
        share: float,
    ) -> dict[Key, Any]:
        """Each row's outcome, once they have ended or this share of the run's time has passed."""
        tasks = {key: partial(task, *key) for key in keys if options.only.search(", ".join(key))}
        outcomes = {}

        def rows() -> Iterable[list[Any]]:
            for key, outcome in pool.run(tasks, start + share * options.seconds):
                outcomes[key] = outcome
                row = [*key, *outcome]
                yield row + [""] * (len(header) - len(row))

        if tasks:
            report.table(title, header, rows(), log)
        return outcomes

    # This process never opens the device. Checks are nearly all compiling, so they share it.
    patience, crowd = options.seconds / 5, min(os.cpu_count() or 1, 8)
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if options.quick:
        sharing["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    with Pool(crowd, patience, **sharing) as pool:
        ((_, device),) = pool.run({"device": timings.device}, start + patience)
        report.say(f"\n{report.versions()}, on {device}", log)
        if options.quick:
            report.say(
                "A quick run: rows are unoptimised and share the machine, so ignore times.", log
            )
        keys = itertools.product(checks.CHECKS, checks.TOLERANCES)
        answers = table(pool, "Answers", checks.HEADER, checks.judge, keys, share=0.55)
        title, keys = "In a pass lowered for CUDA", zip(conditionals.METHODS)
        others = table(pool, title, conditionals.HEADER, conditionals.count, keys, share=0.6)
    with Pool(crowd, patience, **sharing) if options.quick else Pool(1, patience) as pool:
        measure = partial(timings.measure, quick=options.quick)
        keys = itertools.product(jobs.catalogue(options.quick), timings.SOLVERS)
        others |= table(pool, timings.LEGEND, timings.HEADER, measure, keys, share=1)

    if not answers and not others:
        sys.exit(f"No row matches {options.only.pattern!r}.")
    failed = [key for key, outcome in answers.items() if outcome[0] != checks.RIGHT]
    failed += [key for key, outcome in others.items() if _is_error(outcome)]
    names = "; ".join(map(", ".join, failed)) or "none"
    report.say(f"\nEnded after {time.monotonic() - start:.0f} s. Failed: {names}.", log)
    return 1 if failed else 0


def _is_error(outcome: Any) -> bool:
    if not isinstance(outcome, Failure) or outcome in (SKIPPED, OUT_OF_TIME):
        return False
    return "RESOURCE_EXHAUSTED" not in outcome.reason


if __name__ == "__main__":
    sys.exit(main())
