"""A user's preconditioner, as a function of the solver's arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import is_traced
from jaxcg._vectors import Operator
from jaxcg._xla.staging import Staged, stage
from jaxcg.frontends.inputs.diagnosis import explaining
from jaxcg.frontends.inputs.refs import with_refs_read
from jaxcg.frontends.inputs.variables import Variables
from jaxcg.metrics.base import AtIterate


def read_preconditioner(preconditioner: Any, variables: Variables, x: list[Array]) -> Operator:
    # An Equinox module of diagonal entries is callable too, but is shaped like x0.
    if callable(preconditioner) and jax.tree.structure(preconditioner).node_data() != (
        variables.structure.node_data() or ()
    ):
        g = jax.tree.map(vectors.widen, x)
        with explaining("preconditioner"):
            staged = stage(lambda g: _apply(preconditioner, variables, g), g)
            return with_refs_read(staged, g).safe_to_batch()
    try:
        diagonal = variables.spread(preconditioner, missing=1.0)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "preconditioner must be a function of the gradient, or a diagonal shaped like x0: "
            f"{error}"
        ) from error
    for leaf in diagonal:
        positive = jnp.all((leaf.real > 0) & jnp.isfinite(leaf))
        if not is_traced(positive) and not positive:
            raise ValueError("A diagonal preconditioner must be positive and finite.")
    return jax.tree_util.Partial(vectors.product, diagonal)


def read_preconditioner_at(function: Any, variables: Variables, x: list[Array]) -> Operator:
    def apply(x: list[Array], g: list[Array]) -> list[Array]:
        operator = read_preconditioner(function(variables.unpack(x)), variables, x)
        return (operator.plain() if isinstance(operator, Staged) else operator)(g)

    g = jax.tree.map(vectors.widen, x)
    with explaining("preconditioner_at"):
        return AtIterate(with_refs_read(stage(apply, x, g), x, g).safe_to_batch())


def _apply(function: Operator, variables: Variables, g: list[Array]) -> list[Array]:
    output = function(variables.unpack(g))
    try:
        return jax.tree.map(vectors.widen, variables.pack(output))
    except (TypeError, ValueError) as error:
        raise ValueError(f"preconditioner must return a vector shaped like x0: {error}") from error
