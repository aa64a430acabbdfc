"""Total-variation deblurring of scikit-image's 512 × 512 photograph `camera`."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage import data

from benchmarks import report, solvers

SIDE = 512


def problem() -> tuple[solvers.Fun, Array]:
    frequencies = np.fft.fftfreq(SIDE)[:, None] ** 2 + np.fft.rfftfreq(SIDE)[None, :] ** 2
    transfer = np.exp(-2 * (np.pi * 2.0) ** 2 * frequencies)  # a Gaussian, 2 pixels wide

    def blur(image: Array) -> Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(image) * transfer)

    noise = 0.01 * np.random.default_rng(0).normal(size=(SIDE, SIDE))
    observed = blur(jnp.asarray(data.camera() / 255)) + noise

    def fun(x: Array) -> Array:
        image = x.reshape(SIDE, SIDE)
        slopes = (image - jnp.roll(image, 1, 0)) ** 2 + (image - jnp.roll(image, 1, 1)) ** 2
        return jnp.sum((blur(image) - observed) ** 2) / 2 + 1e-3 * jnp.sum(jnp.sqrt(slopes + 1e-4))

    return fun, observed.ravel()


def compare() -> Iterator[list[Any]]:
    fun, x0 = problem()
    objective = solvers.HostObjective(fun)

    def row(name: str, timing: solvers.Timing) -> list[Any]:
        x, nf, ng, _ = timing.answer
        solved = bool(np.abs(objective.gradient(np.array(x))).max() <= solvers.GTOL)
        return [name, solved, int(nf + 2 * ng), timing.seconds, timing.compile_seconds]

    jitted = {
        "default": solvers.ours(),
        "memory=0": solvers.ours(memory=0),
        "hfg": solvers.ours(beta="hfg"),
        "optax.lbfgs": solvers.optax_lbfgs,
    }
    for name, solve in jitted.items():
        yield row(name, solvers.time_jitted(lambda x, solve=solve: solve(fun, x), x0, budget=4))
    yield row("CG_DESCENT, memory 11", solvers.time_on_host(solvers.cg_descent(11), objective, x0))


def main() -> None:
    report.start()
    report.table("Deblurring", ["Solver", "Solved", "nf + 2 ng", "Seconds", "Compile"], compare())


if __name__ == "__main__":
    main()
