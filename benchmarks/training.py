"""Training small networks with optax, in float32: jaxcg beside Adam and optax.lbfgs."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

import jaxcg
from benchmarks import report
from benchmarks.networks import Params, apply, network, poisson_loss


class Task(NamedTuple):
    name: str
    params: Params
    loss: Callable[[Params, Array | None], Array]  # on the batch of a step, or on everything
    minibatch: bool
    optimisers: dict[str, optax.GradientTransformation]
    evaluations: int


def tasks() -> Iterator[Task]:
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))

    def digits(params: Params, step: Array | None) -> Array:
        rows = slice(None)
        if step is not None:
            rows = jax.random.randint(jax.random.key(step), (128,), 0, len(labels))
        logits = apply(params, images[rows] / 16)
        fit = optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()
        return fit + 1e-4 * optax.tree.norm(params, squared=True)

    def poisson(params: Params, _: Array | None) -> Array:
        return poisson_loss(params)

    def adam(rate: float, steps: int) -> optax.GradientTransformation:
        return optax.adam(optax.cosine_decay_schedule(rate, steps))

    def full_batch(steps: int) -> dict[str, optax.GradientTransformation]:
        return {
            "cg()": jaxcg.cg(),
            "cg(memory=0)": jaxcg.cg(memory=0),
            'cg(beta="hfg")': jaxcg.cg(beta="hfg"),
            "optax.lbfgs": optax.lbfgs(),
            "Adam": adam(3e-2, steps),
        }

    def no_search(beta: str) -> optax.GradientTransformation:
        rate = optax.cosine_decay_schedule(1.0, 3000)
        return optax.chain(
            optax.clip_by_global_norm(1.0), jaxcg.cg(rate, beta=beta, line_search=None)
        )

    minibatch = {
        "hfg, clipped, no search": no_search("hfg"),
        "hus, clipped, no search": no_search("hus"),
        "hs+, clipped, no search": no_search("hs+"),
        "hfg, search on each batch": jaxcg.cg(beta="hfg"),
        "optax.lbfgs": optax.lbfgs(),
        "Adam": adam(3e-2, 3000),
    }
    yield Task("Digits, full batch", network(64, 32, 10), digits, False, full_batch(1000), 1000)
    yield Task("Digits, batches of 128", network(64, 32, 10), digits, True, minibatch, 3000)
    yield Task("Physics-informed", network(1, 32, 32, 1), poisson, False, full_batch(3000), 3000)


def train(task: Task, optimiser: optax.GradientTransformation) -> np.ndarray:
    """Rows of evaluations, seconds and the loss on all the data."""
    optimiser = optax.with_extra_args_support(optimiser)
    state = optimiser.init(task.params)
    searches = optax.tree.get(state, "info") is not None
    reuses = searches and not task.minibatch

    def step(carry: Any, index: Array) -> Any:
        params, state = carry

        def loss(params: Params) -> Array:
            return task.loss(params, index if task.minibatch else None)

        if reuses:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        trials = optax.tree.get(state, "info").num_linesearch_steps if searches else 0
        return (optax.apply_updates(params, updates), state), jnp.maximum(trials + (not reuses), 1)

    ten_steps = jax.jit(lambda carry, first: jax.lax.scan(step, carry, first + jnp.arange(10)))
    full_loss, carry = jax.jit(lambda params: task.loss(params, None)), (task.params, state)
    # Twice, since the types in the state of optax.lbfgs change after its first step.
    jax.block_until_ready(ten_steps(ten_steps(carry, 0)[0], 0))
    rows = [(0, 0.0, float(full_loss(task.params)))]
    while rows[-1][0] < task.evaluations:
        start = time.perf_counter()
        carry, calls = jax.block_until_ready(ten_steps(carry, 10 * len(rows)))
        seconds = rows[-1][1] + time.perf_counter() - start
        rows.append((rows[-1][0] + int(calls.sum()), seconds, float(full_loss(carry[0]))))
    return np.array(rows)


def main() -> None:
    report.start(float64=False)
    figure, panels = plt.subplots(2, 3, figsize=(12, 6.4), sharey="col", layout="constrained")
    for task, (by_count, by_time) in zip(tasks(), panels.T, strict=True):
        rows = []
        for name, optimiser in task.optimisers.items():
            count, seconds, loss = train(task, optimiser).T
            size = optax.tree.size(optimiser.init(task.params)) / optax.tree.size(task.params)
            rows.append([name, loss[-1], seconds[-1], round(size)])
            by_count.semilogy(count, loss, label=name, linewidth=1)
            by_time.semilogy(seconds, loss, linewidth=1)
        header = ["Optimiser", "Loss", "Seconds", "State, in vectors"]
        report.table(f"{task.name}, after {task.evaluations:,} evaluations", header, rows)
        by_count.set(title=task.name, xlabel="Evaluations", ylabel="Loss", ylim=(None, 3))
        by_time.set(xlabel="Seconds", ylabel="Loss")
        by_count.legend(fontsize=8, loc="upper right")
    figure.savefig(report.RESULTS / "training.png", dpi=85)


if __name__ == "__main__":
    main()
