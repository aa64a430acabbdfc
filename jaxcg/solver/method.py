"""Everything that stays fixed during a solve, apart from the function."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._checks import static
from jaxcg.line_search.base import LineSearch
from jaxcg.solver.direction import Directions
from jaxcg.solver.interpolation import Interpolation
from jaxcg.solver.limits import Limits
from jaxcg.solver.termination import Termination
from jaxcg.spaces import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Policy:
    """What the solver's decisions go by. It holds only scalars."""

    line_search: LineSearch
    interpolation: Interpolation
    termination: Termination
    limits: Limits
    n: Array  # the number of variables, in the dtype of the solver's scalars
    precision: jnp.dtype = static()  # the dtype that limits the accuracy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    space: Space
    directions: Directions
    policy: Policy
    norm: float = static()  # the order of the gradient's
    history_length: int = static()

    @property
    def dtype(self) -> jnp.dtype:
        """The dtype of the solver's scalars."""
        return self.policy.n.dtype
