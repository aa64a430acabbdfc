"""A thousand portfolios of least variance: one `vmap`, beside a loop over SLSQP and slsqp-jax."""

import argparse
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jaxcg
from benchmarks import report, solvers

LANES, FACTORS, PEER_BATCH = 1000, 3, 10
FEASIBLE, AS_LOW = 1e-6, 1e-5


class Market(NamedTuple):
    covariance: Any
    returns: Any
    target: Any  # the least return allowed


def markets(assets: int) -> Market:
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.1, 0.1, (LANES, assets, FACTORS))
    own = rng.uniform(0.01, 0.05, (LANES, assets, 1)) * np.eye(assets)
    returns = rng.uniform(0.02, 0.15, (LANES, assets))
    return Market(
        loadings @ loadings.mT + own,
        returns,
        rng.uniform(0.08, 0.11, LANES).clip(max=returns.max(axis=1) - 0.005),
    )


def ours(market: Market, **options: Any) -> Array:
    covariance, returns, target = market
    constraints = [
        {"type": "eq", "fun": lambda w: jnp.sum(w) - 1},
        {"type": "ineq", "fun": lambda w: returns @ w - target},
    ]
    start = jnp.full(len(returns), 1 / len(returns))
    return jaxcg.minimize(
        lambda w: w @ covariance @ w, start, bounds=(0, 1), constraints=constraints, **options
    ).x


def slsqp(market: Market) -> np.ndarray:
    covariance, returns, target = market
    n = len(returns)
    constraints = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        {"type": "ineq", "fun": lambda w: returns @ w - target, "jac": lambda _: returns},
    ]
    return scipy.optimize.minimize(
        lambda w: w @ covariance @ w,
        np.full(n, 1 / n),
        jac=lambda w: 2 * covariance @ w,
        method="SLSQP",
        bounds=[(0, 1)] * n,
        constraints=constraints,
        options={"ftol": 1e-10},
    ).x


def jax_slsqp(market: Market) -> Array:
    import slsqp_jax

    covariance, returns, target = market
    n = len(returns)
    solver = slsqp_jax.SLSQP(
        eq_constraint_fn=lambda w, _: jnp.sum(w, keepdims=True) - 1,
        n_eq_constraints=1,
        ineq_constraint_fn=lambda w, _: (returns @ w - target)[None],
        n_ineq_constraints=1,
        bounds=np.tile([0.0, 1.0], (n, 1)),
    )
    start = jnp.full(n, 1 / n)
    return optimistix.minimise(
        lambda w, _: (w @ covariance @ w, None),
        solver,
        start,
        has_aux=True,
        max_steps=100,
        throw=False,
    ).value


def variances(market: Market, weights: Any) -> np.ndarray:
    """Infinite where the portfolio is not feasible."""
    w = np.asarray(weights)
    short = market.target - np.sum(market.returns * w, axis=1)
    violation = np.max([abs(w.sum(axis=1) - 1), short, -w.min(axis=1)], axis=0)
    variance = np.einsum("li,lij,lj->l", w, market.covariance, w)
    return np.where(violation < FEASIBLE, variance, np.inf)


def race(assets: int, with_slsqp_jax: bool) -> None:
    market = markets(assets)
    on_device = jax.device_put(market)

    def in_chunks(market: Market) -> Array:
        # On two cores, jaxlib's LAPACK calls wait for one another forever in a larger batch.
        return jax.lax.map(jax_slsqp, market, batch_size=PEER_BATCH)

    def by_multipliers(market: Market) -> Array:
        return ours(market, memory="dense")

    def loop() -> list[np.ndarray]:
        return [slsqp(Market(*lane)) for lane in zip(*market, strict=True)]

    timings = {
        "jaxcg": solvers.time_jitted(jax.vmap(ours), on_device, budget=2),
        "jaxcg, by multipliers": solvers.time_jitted(jax.vmap(by_multipliers), on_device, budget=2),
        "A loop over SLSQP": solvers.Timing(*solvers.best_time(loop, budget=4), np.nan, 0),
    }
    if with_slsqp_jax:
        timings["slsqp-jax"] = solvers.time_jitted(in_chunks, on_device, budget=2)
    found = {name: variances(market, timing.answer) for name, timing in timings.items()}
    least = np.min(list(found.values()), axis=0)
    rows = [
        [name, int(np.sum(found[name] <= least * (1 + AS_LOW))), t.compile_seconds, t.seconds]
        for name, t in timings.items()
    ]
    report.table(
        f"{LANES:,} portfolios of {assets} assets", ["Solver", "Solved", "Compile", "Seconds"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("assets", type=int, nargs="*", default=[10, 30])
    parser.add_argument("--slsqp-jax", action="store_true", help="which takes minutes")
    options = parser.parse_args()
    report.start()
    for assets in options.assets:
        race(assets, options.slsqp_jax)


if __name__ == "__main__":
    main()
