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
    print(f"Python {platform.python_version()}, jax {jax.__version__}, optax {optax.__version__}")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, row by row as the rows arrive."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
