"""A record of every iteration, in arrays of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._control import select

MOST_ITERATIONS = 10_000_000  # 330 MB in float64


class History(NamedTuple):
    """Arrays of length `maxiter + 1`. Entry 0 is the start and entry `nit` the end.

    Later entries repeat the final value and gradient norm, and are zero otherwise.

    Attributes:
        fun: The value.
        grad_norm: The gradient's norm, in the norm used for stopping.
        step: The step length α that led to this iterate.
        beta: The β of the direction that leaves this iterate.
        restart: Whether that direction is a restart.
    """

    fun: Array
    grad_norm: Array
    step: Array
    beta: Array
    restart: Array


def blank(length: int, dtype: jnp.dtype) -> History:
    zeros = jnp.zeros(length, dtype)
    return History(zeros, zeros, zeros, zeros, jnp.zeros(length, bool))


def record(history: History, nit: Array, entry: History, moved: Array) -> History:
    old = History(*(column[nit] for column in history))
    # Evaluating the same iterate again must not erase the step that led to it.
    entry = entry._replace(step=jnp.where(entry.step == 0, old.step, entry.step))
    return jax.tree.map(lambda column, a: column.at[nit].set(a), history, select(moved, entry, old))


def padded(history: History, nit: Array) -> History:
    past_end = jnp.arange(len(history.fun), dtype=jnp.int32) > nit
    return history._replace(
        fun=jnp.where(past_end, history.fun[nit], history.fun),
        grad_norm=jnp.where(past_end, history.grad_norm[nit], history.grad_norm),
    )
