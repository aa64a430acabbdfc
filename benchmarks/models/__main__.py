"""Eighteen real models beside L-BFGS-B and CG_DESCENT, to ‖g‖∞ ≤ 1e-6 ‖g_start‖∞."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcg
from benchmarks import report, solvers
from benchmarks.models import physical, statistical
from benchmarks.models.statistical import Model

DESIGN = [
    statistical.poisson_regression,
    statistical.softmax_regression,
    statistical.matrix_completion,
    statistical.embedding,
    statistical.classifier,
    physical.control,
    physical.deblurring,
    physical.minimal_surface,
]
CONFIRMATION = [
    statistical.logistic_regression,
    statistical.kernel_regression,
    statistical.poisson_factorisation,
    statistical.hidden_markov_model,
    physical.cluster,
    physical.assimilation,
    physical.tomography,
    physical.registration,
]
CONTROL = [physical.double_well, physical.pendulum]
MEMORIES = 0, 10, 40, 200
PEERS = {"L-BFGS-B": solvers.scipy_solver("L-BFGS-B"), "CG_DESCENT": solvers.cg_descent(11)}


class Cost(NamedTuple):
    evaluations: float  # nf + 2 ng; NaN if the model is not solved
    seconds: float


def normalised(model: Callable[[], Model]) -> Model:
    """With a gradient of 1 at the start, so that the solvers' absolute test is a relative one."""
    fun, x0 = model()
    size = float(np.abs(jax.jit(jax.grad(fun))(x0)).max())
    return lambda x: fun(x) / size, x0


def measure(fun: solvers.Fun, x0: np.ndarray) -> dict[str, Cost]:
    objective = solvers.HostObjective(fun)
    timings = {"default": solvers.time_jitted(lambda x: solvers.ours()(fun, x), x0)}
    timings |= {name: solvers.time_on_host(s, objective, x0) for name, s in PEERS.items()}

    def cost(timing: solvers.Timing) -> Cost:
        x, nf, ng, _ = timing.answer
        solved = np.abs(objective.gradient(np.array(x))).max() <= solvers.GTOL
        return Cost(float(nf + 2 * ng) if solved else np.nan, timing.seconds)

    return {name: cost(timing) for name, timing in timings.items()}


def row(model: Callable[[], Model], ratios: list[list[float]]) -> list[Any]:
    fun, x0 = normalised(model)
    costs = measure(fun, x0)
    default, *peers = costs.values()
    counts, seconds = np.array(peers).T
    ratios.append([default.evaluations / np.fmin(*counts), default.seconds / seconds.min()])
    metric = jaxcg.minimize(fun, x0, maxiter=0).metric
    name = model.__name__.replace("_", " ").capitalize()
    return [name, x0.size, metric, *(cost.evaluations for cost in costs.values()), default.seconds]


def by_memory(model: Callable[[], Model]) -> list[Any]:
    fun, x0 = normalised(model)
    results = (jaxcg.minimize(fun, x0, gtol=solvers.GTOL, memory=m) for m in (None, *MEMORIES))
    counts = [float(res.nfev) if res.success else np.nan for res in results]
    return [model.__name__.replace("_", " ").capitalize(), *counts, counts[0] / np.nanmin(counts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memories", action="store_true", help="compare our own settings instead")
    compares_memories = parser.parse_args().memories
    report.start()
    ratios: list[list[float]] = []
    models = DESIGN + CONFIRMATION + CONTROL
    if compares_memories:
        header = ["Model", "default", *map(str, MEMORIES), "Over the best"]
        report.table("Evaluations", header, map(by_memory, models))
        return
    header = ["Model", "n", "Chosen", "default", *PEERS, "Seconds"]
    report.table("nf + 2 ng", header, (row(model, ratios) for model in models))
    logs = np.log(ratios)
    design, rest = len(DESIGN), len(DESIGN + CONFIRMATION)
    halves = {"Design": logs[:design], "Confirmation": logs[design:rest], "All": logs}
    rows = [[name, *np.exp(np.nanmean(half, axis=0))] for name, half in halves.items()]
    header = ["", "nf + 2 ng", "Time"]
    report.table(
        "Geometric means, over the better peer",
        header,
        [*rows, ["The worst", *np.nanmax(ratios, axis=0)]],
    )


if __name__ == "__main__":
    main()
