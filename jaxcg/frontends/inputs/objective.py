"""A user's `fun`, `jac` and `args` as the staged functions that the loop calls."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._control import vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged
from jaxcg.frontends.inputs.args import for_one_call, stage_with
from jaxcg.frontends.inputs.diagnosis import explaining
from jaxcg.frontends.inputs.l1 import Penalty
from jaxcg.frontends.inputs.variables import Variables


@dataclasses.dataclass(frozen=True)
class UserObjective:
    fun: Callable[..., Any]
    jac: Callable[..., Tree] | bool | None
    has_aux: bool
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function fun(x, *args); got {self.fun!r}.")
        if not (callable(self.jac) or isinstance(self.jac, bool | None)):
            raise TypeError(
                "jac must be None (autodiff), a function, or True if fun returns "
                f"(value, gradient); got {self.jac!r}."
            )

    def stage_all(
        self, variables: Variables, x: list[Array], args: tuple[Any, ...]
    ) -> tuple[Staged, list[Array]]:
        """`x -> (value, uphill gradient, aux)`, and `x` typed to suit it inside `shard_map`."""

        def full(x: list[Array], args: tuple[Any, ...]) -> tuple[Array, Tree, Any]:
            value, g, aux = self._evaluate(variables, x, args)
            if (penalty := self.penalty) is None:
                return value, g, aux
            return penalty.added_to_value(x, value), penalty.added_to_gradient(x, g), aux

        with explaining("fun"):
            staged = stage_with(args, x, full)
        axes = varying_axes(staged.output[0])
        if varying_axes(x) - axes:
            raise ValueError(
                "Inside shard_map, x0 differs between devices but fun's value does not. To split "
                "one solve over devices, pass a sharded x0 to minimize outside shard_map."
            )
        if any(axes - varying_axes(leaf) for leaf in x):
            # Each device has a problem of its own; for a shared x, autodiff would sum gradients.
            return self.stage_all(variables, vary(x, axes), args)
        return staged, x

    def stage_value(
        self, variables: Variables, x: list[Array], args: tuple[Any, ...]
    ) -> Staged | None:
        """`None` if the value comes only with its gradient."""

        def value_only(x: list[Array], args: tuple[Any, ...]) -> Array:
            value, _ = self._read(self.fun(variables.unpack(x), *for_one_call(args)))
            return value if self.penalty is None else self.penalty.added_to_value(x, value)

        with explaining("fun"):
            return None if self.jac is True else stage_with(args, x, value_only)

    def _evaluate(
        self, variables: Variables, x: list[Array], args: tuple[Any, ...]
    ) -> tuple[Array, list[Array], Any]:
        if not self.jac:
            (value, aux), g = jax.value_and_grad(
                lambda x: self._read(self.fun(variables.unpack(x), *for_one_call(args))),
                has_aux=True,
            )(x)
            return value, jax.tree.map(jnp.conj, g), aux
        # Each gets a tree of its own, since calling an NNX module advances its random streams.
        output = self.fun(variables.unpack(x), *for_one_call(args))
        if callable(self.jac):
            gradient = self.jac(variables.unpack(x), *for_one_call(args))
        elif _is_pair(output):
            output, gradient = output
        else:
            raise TypeError(
                f"With jac=True, fun must return (value, gradient); got {_describe(output)}."
            )
        try:
            g = variables.pack(gradient)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The gradient from jac must be shaped like x0: {error}") from error
        value, aux = self._read(output)
        return value, jax.tree.map(jnp.conj, g), aux

    def _read(self, output: Any) -> tuple[Array, Any]:
        """The value as a real scalar, and the aux."""
        if self.has_aux and not _is_pair(output):
            raise TypeError(
                f"With has_aux=True, fun must return (value, aux); got {_describe(output)}."
            )
        value, aux = output if self.has_aux else (output, None)
        if _is_pair(value):
            fix = "Pass has_aux=True for (value, aux), or jac=True for (value, gradient)."
        elif not isinstance(value, Array | np.ndarray | np.number | int | float | complex):
            fix = "Return the number to minimise."
        elif jnp.size(value) != 1:
            fix = "Reduce it to one number, for example with jnp.sum."
        elif jnp.iscomplexobj(value):
            fix = "Take jnp.real or jnp.abs of it."
        elif not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            fix = "Return a floating-point number."
        else:
            return jnp.reshape(value, ()), aux
        raise TypeError(f"fun must return a real scalar, but returned {_describe(value)}. {fix}")


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _describe(value: Any) -> str:
    if isinstance(value, Array | np.ndarray):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    if isinstance(value, tuple | list):
        return "a pair" if len(value) == 2 else f"a sequence of {len(value)}"
    return repr(value)
