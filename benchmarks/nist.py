"""NIST's 27 nonlinear regressions from both starts, with default options.

The files are those of NIST's Statistical Reference Datasets, such as `Bennett5.dat`.
"""

import argparse
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import exp

import jaxcg
from benchmarks import report

DIGITS, ERROR_DIGITS = 6, 2


def _decays(b: Array, x: Array) -> Array:
    return exp(-jnp.outer(x, b[1::2])) @ b[::2]


def _peaks(b: Array, x: Array) -> Array:
    peaks = (height * exp(-((x - at) ** 2) / width**2) for height, at, width in (b[2:5], b[5:]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(b: Array, x: Array) -> Array:
    above, below = jnp.split(b, [len(b) // 2 + 1])
    return jnp.polyval(above[::-1], x) / (1 + x * jnp.polyval(below[::-1], x))


def _cycles(b: Array, x: Array) -> Array:
    return b[0] + sum(
        c * jnp.cos(2 * np.pi * x / period) + s * jnp.sin(2 * np.pi * x / period)
        for period, c, s in ((12, b[1], b[2]), b[3:6], b[6:])
    )


MODELS: dict[str, Callable[..., Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


def runs(folder: Path, as_a_sum: bool) -> Iterator[list[Any]]:
    for name, model in MODELS.items():
        lines = (folder / f"{name}.dat").read_text(encoding="utf-8").splitlines()
        rows = [line.split("=")[1] for line in lines if re.match(r" *b\d+ *=", line)]
        *starts, certified, errors = np.loadtxt(rows).T
        y, *x = np.loadtxt(lines[60:]).T
        y = np.log(y) if name == "Nelson" else y
        for number, start in enumerate(starts, 1):

            def residuals(b: Array, model: Any = model, x: Any = x, y: Any = y) -> Array:
                return model(b, *x) - y

            if as_a_sum:
                res = jaxcg.minimize(lambda b, r=residuals: jnp.sum(r(b) ** 2) / 2, start)
            else:
                res = jaxcg.least_squares(residuals, start, hess_inv=True)
            digits = [
                np.nan if found is None else float(-np.log10(np.abs(found / true - 1).max()))
                for found, true in ((res.x, certified), (res.stderr, errors))
            ]
            status = jaxcg.Status(int(res.status)).name
            excess = float(2 * res.fun / jnp.sum(residuals(certified) ** 2))
            yield [name, number, *digits, bool(res.success), status, excess, int(res.nfev)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minimize", action="store_true", help="pass only the sum of squares")
    options = parser.parse_args()
    report.start()
    found = list(runs(options.folder, options.minimize))
    right = [row for row in found if row[2] >= DIGITS and row[4] and not row[3] < ERROR_DIGITS]
    title = (
        f"{len(right)} of {len(found)} succeed with {DIGITS} digits, and {ERROR_DIGITS} in any "
        f"standard errors. The median nfev is {np.median([row[-1] for row in found])}. The others:"
    )
    header = ["Problem", "Start", "Digits", "Of the errors", "Success", "Status"]
    missed = [row for row in found if row not in right]
    report.table(title, [*header, "Value over the least", "nfev"], missed)


if __name__ == "__main__":
    main()
