"""Runs as the table that papers print."""

from collections.abc import Iterable, Sequence

from jaxcg.bench._run import Run
from jaxcg.bench._scores import METRICS, Grid


def table(runs: Iterable[Run], baseline: str | None = None) -> str:
    """Iterations and evaluations by problem and rule, then totals and percentages, in Markdown.

    Args:
        runs: From `compare` or `load`.
        baseline: The rule whose totals are 100%; by default the first.
    """
    grid = Grid(runs)
    baseline = grid.rules[0] if baseline is None else baseline
    if baseline not in grid.rules:
        raise ValueError(f"baseline must be one of {', '.join(grid.rules)}; got {baseline!r}.")
    rows = [[row[0].problem, row[0].n, *map(_counts, row)] for row in grid.rows]
    details = markdown(["iterations/evaluations", "n", *grid.rules], rows)
    return f"{details}\n\n{_summary(grid, baseline)}"


def _counts(run: Run) -> str:
    if run.success:
        return f"{run.nit}/{run.nfev}"
    # The solver's gradient and ours can fall on either side of gtol by rounding.
    return f"failed ({'not confirmed' if run.status == 'converged' else run.status})"


def _summary(grid: Grid, baseline: str) -> str:
    common = grid.solved_by_all.sum()
    rows = [["solved", *(f"{count} of {len(grid.rows)}" for count in grid.solved.sum(axis=0))]]
    for metric, name in METRICS.items() if common else ():
        sums = grid.totals(metric)
        rows.append([name, *(_share(total, sums[baseline]) for total in sums.values())])
    note = (
        f"Totals are over the {common} solved by every rule, in percent of {baseline}'s."
        if common
        else "There are no totals: no problem was solved by every rule."
    )
    return f"{markdown(['total', *grid.rules], rows)}\n\n{note}"


def _share(total: float, base: float) -> str:
    amount = str(total) if isinstance(total, int) else f"{total:.3g} s"
    return f"{amount} ({total / base:.1%})" if base else amount


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """A table that also lines up as plain text, with the first `left` columns flush left."""
    lines = [[str(cell).replace("|", r"\|") for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * width if i < left else "-" * (width - 1) + ":" for i, width in enumerate(widths)]

    def line(cells: list[str]) -> str:
        pads = (str.ljust if i < left else str.rjust for i in range(len(cells)))
        return f"| {' | '.join(pad(c, w) for pad, c, w in zip(pads, cells, widths, strict=True))} |"

    return "\n".join(map(line, [lines[0], rule, *lines[1:]]))
