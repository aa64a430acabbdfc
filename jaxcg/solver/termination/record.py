"""What the two tests remember from iterate to iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.solver.status import Cause, Status


class Record(NamedTuple):
    threshold: Array  # for the gradient's norm
    passed: Array  # whether the iterate's gradient is within it
    peak_magnitude: Array  # the largest mean |g| at the start and after accepted steps
    start_size: Array  # the mean |x0|
    decrement: Array  # the last that the certifier found
    fruitless: Array  # runs of the certifier since the solve last made progress
    cause: Array  # of the last search to fail since then
    jump: Array  # in value across the bracket of a search that has just failed
    steepness: Array  # mean |g| over its peak, after a failed search; otherwise 0
    met: Array  # the status that `ftol` or `xtol` gives the iterate
    small_step: Array  # the relative decrease or stride that last met one of those


def initial(dtype: jnp.dtype) -> Record:
    zero, no = jnp.zeros((), dtype), jnp.asarray(False)
    cause, met = jnp.int32(Cause.UNKNOWN), jnp.int32(Status.RUNNING)
    return Record(zero, no, zero, zero, zero, jnp.int32(0), cause, zero, zero, met, zero)
