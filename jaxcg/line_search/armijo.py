"""Backtracking searches. They try values alone, and ask for the gradient only to confirm a step."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._checks import check_number, register_options, static
from jaxcg.line_search.base import (
    LineSearch,
    Outcome,
    Point,
    Search,
    constant,
    decreases,
    end,
    is_finite,
)


@dataclasses.dataclass(frozen=True)
class _Backtracking(LineSearch):
    c1: float | Array = 1e-4
    _: dataclasses.KW_ONLY
    first_trial: str = static("one")
    max_trials: int = static(100)
    _values_only = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("c1", self.c1, lambda v: 0 < v < 0.5, "between 0 and 1/2")

    @abc.abstractmethod
    def _shrink(self, search: Search) -> Array | float: ...

    def _judge(self, search: Search, trial: Point) -> Search:
        # Without a gradient the slope reads 0, which lets a step within noise go on to be checked.
        passes = is_finite(trial) & decreases(search, trial, constant(self.c1, search))
        accepted = passes & search.has_slope
        confirm = passes & ~search.has_slope
        following = jnp.where(confirm, trial.step, trial.step * self._shrink(search))
        search = search._replace(step=following, has_slope=confirm)
        return end(search, accepted, Outcome.ACCEPTED, trial.step)


@register_options
@dataclasses.dataclass(frozen=True)
class Armijo(_Backtracking):
    r"""Halve the step until it gives sufficient decrease.

    $$\phi(\alpha) \le \phi(0) + c_1 \alpha \phi'(0)$$

    Args:
        c1: The share of the predicted decrease that a step must give, in $(0, 1/2)$.
        first_trial: As for `StrongWolfe`.
        max_trials: The search fails after this many trials.
    """

    def _shrink(self, search: Search) -> float:
        return 0.5


@register_options
@dataclasses.dataclass(frozen=True)
class ModifiedArmijo(_Backtracking):
    """`Armijo` with each shrink factor drawn uniformly from (0.1, 0.5).

    From Bamigbola, Adewumi, Adeleke and Agarana. It takes `Armijo`'s arguments, and:

    Args:
        key: A JAX PRNG key. The default is `jax.random.key(0)`, so runs repeat.
    """

    key: Array | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.key is not None and not hasattr(self.key, "dtype"):
            raise TypeError(f"key must be a PRNG key such as jax.random.key(0); got {self.key!r}.")

    def _shrink(self, search: Search) -> Array:
        key = jax.random.key(0) if self.key is None else self.key
        key = jax.random.fold_in(jax.random.fold_in(key, search.seed), search.trials)
        return jax.random.uniform(key, dtype=search.step.dtype, minval=0.1, maxval=0.5)
