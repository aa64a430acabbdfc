"""Tables and plots for the benchmarks."""

import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import optax

RESULTS = Path("results")


def start(float64: bool = True) -> None:
    """Set the precision, and say what the figures were measured with."""
    jax.config.update("jax_enable_x64", float64)
    RESULTS.mkdir(exist_ok=True)
    print(versions())


def versions() -> str:
    return f"Python {platform.python_version()}, jax {jax.__version__}, optax {optax.__version__}"


def say(text: str, log: Path | None = None) -> None:
    """Print at once, and add to the log, so that a run that is cut short loses nothing."""
    print(text, flush=True)
    if log:
        with log.open("a", encoding="utf-8") as file:
            print(text, file=file)


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], log: Path | None = None
) -> None:
    """Print Markdown, row by row as the rows arrive."""
    say(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", log)
    for row in rows:
        say(f"| {' | '.join(map(_cell, row))} |", log)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
