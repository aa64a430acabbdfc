"""One gradient of a validation loss with respect to per-feature penalties, solve included."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optimistix
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxcg
from benchmarks import report, solvers

Loss = Callable[[Array, Array], Array]


def fits(loss: Loss, w0: Array) -> dict[str, Callable[[Array], Array]]:
    """Each library with its own CG, and with a matrix-free linear CG for the derivative."""
    adjoint = optimistix.ImplicitAdjoint(lineax.CG(rtol=1e-8, atol=1e-12))
    tags = frozenset({lineax.positive_semidefinite_tag})

    def with_optimistix(p: Array) -> Array:
        solver = solvers.stopped_by_gradient(optimistix.NonlinearCG)
        return optimistix.minimise(
            loss, solver, w0, p, max_steps=5000, adjoint=adjoint, tags=tags, throw=False
        ).value

    def with_jaxopt(p: Array) -> Array:
        def linear(matvec: Any, b: Array) -> Array:
            return jaxopt.linear_solve.solve_cg(matvec, b, tol=1e-8)

        return (
            jaxopt.NonlinearCG(loss, tol=solvers.GTOL, maxiter=500, implicit_diff_solve=linear)
            .run(w0, p)
            .params
        )

    return {
        "jaxcg": lambda p: jaxcg.minimize(loss, w0, (p,), gtol=solvers.GTOL).x,
        "optimistix": with_optimistix,
        "jaxopt": with_jaxopt,
    }


def regression(n: int, rng: np.random.Generator) -> tuple[Any, Callable[[Array], Array]]:
    """A table of correlated features, with four rows to each."""
    features = (rng.normal(size=(4 * n, n)) + rng.normal(size=(4 * n, 1))) / np.sqrt(4 * n)
    return sparse.csc_array(features), lambda w: features @ w


def blur(n: int, _: np.random.Generator) -> tuple[Any, Callable[[Array], Array]]:
    """A three-point filter, which costs almost nothing to apply."""

    def apply(w: Array) -> Array:
        padded = jnp.pad(w, 1)
        return padded[:-2] / 4 + w / 2 + padded[2:] / 4

    return sparse.diags([0.25, 0.5, 0.25], [-1, 0, 1], (n, n), format="csc"), apply


def compare(model: Callable[..., Any], n: int) -> Iterator[list[Any]]:
    """Ridge regression, so that the exact answer is two linear solves."""
    rng = np.random.default_rng(0)
    matrix, predict = model(n, rng)
    truth = np.sin(np.arange(n) / 5)
    y, p = matrix @ truth + 0.1 * rng.normal(size=matrix.shape[0]), rng.uniform(-4, -2, n)
    hessian = matrix.T @ matrix + sparse.diags(np.exp(p))
    w = spsolve(hessian, matrix.T @ y)
    exact = -np.exp(p) * w * spsolve(hessian, 2 * (w - truth))

    def loss(w: Array, p: Array) -> Array:
        return jnp.sum((predict(w) - y) ** 2) + jnp.sum(jnp.exp(p) * w**2)

    def gradient(fit: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return jax.grad(lambda p: jnp.sum((fit(p) - truth) ** 2))

    at, libraries = jnp.asarray(p), fits(loss, jnp.zeros(n))
    programs = [solvers.compile_timed(gradient(fit), at) for fit in libraries.values()]
    # The libraries take turns, since the machine's speed drifts by more than they differ.
    rounds = [
        [solvers.best_time(functools.partial(run, at), 0.05, 50)[1] for run, *_ in programs]
        for _ in range(20)
    ]
    for name, (run, compile_seconds, held), seconds in zip(
        libraries, programs, np.min(rounds, axis=0), strict=True
    ):
        error = float(np.linalg.norm(run(at) - exact) / np.linalg.norm(exact))
        yield [name, 1e3 * seconds, compile_seconds, held / 1e3, error]


def main() -> None:
    report.start()
    header = ["Library", "ms", "Compile", "kB held", "Relative error"]
    for model, n in [(regression, 100), (blur, 100), (blur, 100_000)]:
        report.table(f"{model.__name__}, n = {n:,}", header, compare(model, n))


if __name__ == "__main__":
    main()
