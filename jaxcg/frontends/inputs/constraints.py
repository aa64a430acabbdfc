"""Constraints as SciPy spells them."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import is_traced
from jaxcg._control import is_split, on_mesh_of, vary, varying_axes
from jaxcg._vectors import Tree
from jaxcg._xla.products import matmul
from jaxcg._xla.staging import Staged, stage
from jaxcg.constrained.lagrangian import Constraints
from jaxcg.frontends.inputs.args import for_one_call, stage_with
from jaxcg.frontends.inputs.diagnosis import explaining
from jaxcg.frontends.inputs.leaves import NUMBER
from jaxcg.frontends.inputs.variables import Variables, as_array, covering, filled
from jaxcg.sensitivity.pushforward import is_forward_only
from jaxcg.solver.method import Method
from jaxcg.spaces import Box

_SPELLING = (
    '{"type": "eq" or "ineq", "fun": function}, a scipy.optimize.NonlinearConstraint or a '
    "LinearConstraint"
)
_UPPER = {"eq": 0.0, "ineq": math.inf}
_KEYS = ("type", "fun", "args", "jac", "hess")


@dataclasses.dataclass(frozen=True)
class Constraint:
    """`lower ≤ fun(x, *args) ≤ upper`."""

    name: str
    fun: Callable[..., Tree]
    lower: Any
    upper: Any
    args: tuple[Any, ...] = ()
    is_kept: Any = False  # whether it must hold wherever the objective is called
    jac: Any = None  # these two serve `scipy_method`
    matrix: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"The fun of {self.name} must be a function; got {self.fun!r}.")

    def staged(self, variables: Variables, x: list[Array]) -> Staged:
        def values(x: list[Array], args: tuple[Any, ...]) -> Tree:
            output = self.fun(variables.unpack(x), *for_one_call(args))
            if not jax.tree.leaves(output):
                self._refuse(output)
            return jax.tree.map(self._real, output, is_leaf=_is_row)

        with explaining(f"The fun of {self.name}"):
            staged = stage_with(self.args, x, values)
        if is_forward_only(staged.__call__, x):
            raise ValueError(
                f"JAX cannot differentiate the fun of {self.name} in reverse mode, as after a "
                "while_loop or a callback. Give it a jax.custom_vjp; its jac is not used."
            )
        return staged

    def sides(self, output: Tree, dtype: jnp.dtype) -> tuple[list[Array], ...]:
        """The lower and upper limit of each leaf of the function's `output`, and what is kept."""
        leaves, structure = jax.tree.flatten(output)

        def spread(side: Any, missing: float) -> list[Array]:
            entries = (as_array(filled(a, missing), dtype) for a in covering(side, structure))
            return [
                jnp.broadcast_to(a.reshape(()) if a.size == 1 else a, leaf.shape)
                for a, leaf in zip(entries, leaves, strict=True)
            ]

        try:
            lower, upper = spread(self.lower, -math.inf), spread(self.upper, math.inf)
            kept = spread(self.is_kept, False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The lb and ub of {self.name} must fit its value: {error}") from error
        valid = Box(lower, upper).is_valid()
        if not (is_traced(valid) or valid):
            raise ValueError(f"The lb and ub of {self.name} hold NaN, or leave no room.")
        return lower, upper, kept

    def _real(self, value: Any) -> Array:
        if not (_is_row(value) or isinstance(value, Array | np.ndarray | NUMBER)):
            self._refuse(value)
        array = jnp.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            self._refuse(f"{array.dtype} values")
        return array

    def _refuse(self, value: Any) -> NoReturn:
        raise TypeError(
            f"The fun of {self.name} must return real floating-point numbers, such as x[0] - 1 "
            f"for x[0] ≥ 1; got {value}."
        )


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    if given is None or (isinstance(given, Mapping) and not given):
        return ()
    if isinstance(given, np.ndarray):
        given = given.ravel()
    if isinstance(given, Iterable) and not isinstance(given, Mapping | str):
        return tuple(_read(f"constraints[{i}]", entry) for i, entry in enumerate(given))
    return (_read("constraints", given),)


def stage_constraints(
    given: tuple[Constraint, ...], variables: Variables, x: list[Array], method: Method
) -> Constraints:
    staged = [constraint.staged(variables, x) for constraint in given]
    outputs, structure = jax.tree.flatten(tuple(function.output for function in staged))

    def joined(tree: Tree) -> Array:
        pieces = [_gathered(as_array(a, method.dtype)).ravel() for a in jax.tree.leaves(tree)]
        return vary(on_mesh_of(x, jnp.concatenate(pieces)), varying_axes(x))

    sides = [
        c.sides(function.output, method.dtype) for c, function in zip(given, staged, strict=True)
    ]
    lower, upper, kept = map(joined, zip(*sides, strict=True))
    return Constraints(
        stage(lambda x: joined([function(x) for function in staged]), x).detachable(),
        lower,
        upper,
        is_kept=(kept != 0) & (lower < upper),
        structure=structure,
        shapes=tuple(output.shape for output in outputs),
        precision=vectors.coarsest_dtype([*outputs, jnp.zeros((), method.policy.precision)]),
    )


def _read(name: str, given: Any) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        return _from_mapping(name, given)
    has_sides = hasattr(given, "lb") and hasattr(given, "ub")
    if not (has_sides and (hasattr(given, "fun") or hasattr(given, "A"))):
        advice = " Pass a Bounds as bounds=." if has_sides else ""
        raise TypeError(f"{name} must be {_SPELLING}; got {given!r}.{advice}")
    # SciPy ignores keep_feasible on an equality.
    kept = np.asarray(getattr(given, "keep_feasible", False), bool)
    if kept.any() and not is_traced(given.lb, given.ub):
        kept = kept & _differ(given.lb, given.ub)
    kept = kept if kept.any() else False
    if hasattr(given, "fun"):
        return Constraint(
            name, given.fun, given.lb, given.ub, (), kept, getattr(given, "jac", None)
        )
    return Constraint(
        name, _product_with(name, given.A), given.lb, given.ub, (), kept, matrix=given.A
    )


def _differ(lower: Any, upper: Any) -> np.ndarray:
    return np.not_equal(filled(lower, -math.inf), filled(upper, math.inf))


def _from_mapping(name: str, given: Mapping[Any, Any]) -> Constraint:
    if unknown := [key for key in given if key not in _KEYS]:
        raise ValueError(f"{name} has the key {unknown[0]!r}, which is none of {_KEYS}.")
    kind, args = given.get("type"), given.get("args", ())
    if not (isinstance(kind, str) and kind.lower() in _UPPER):
        raise ValueError(
            f'The type of {name} must be "eq" for fun(x) = 0 or "ineq" for fun(x) ≥ 0; '
            f"got {kind!r}."
        )
    # SciPy calls fun(x, *args). What that cannot spread is one argument, as is a dict or a string.
    spreads = isinstance(args, Iterable) and not isinstance(args, Mapping | str)
    args = tuple(args) if spreads and getattr(args, "ndim", 1) else (args,)
    fun: Any = given.get("fun")
    return Constraint(name, fun, 0.0, _UPPER[kind.lower()], args, jac=given.get("jac"))


def _product_with(name: str, matrix: Any) -> Callable[[Tree], Array]:
    """On the variables in `ravel_pytree`'s order."""

    def product(x: Tree) -> Array:
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x) if _is_inexact(leaf)])
        rows, columns = matrix.shape
        if columns != flat.size:
            raise ValueError(f"The A of {name} has {columns} columns, for {flat.size} variables.")
        if not hasattr(matrix, "tocoo"):
            return matmul(jnp.asarray(matrix, flat.dtype), flat)
        entries = matrix.tocoo()
        terms = jnp.asarray(entries.data, flat.dtype) * flat[entries.col]
        return jax.ops.segment_sum(terms, entries.row, rows)

    return product


def _gathered(array: Array) -> Array:
    """On a mesh with explicit axes, only arrays that are laid out alike can be joined."""
    whole = jax.typeof(array).sharding.update(spec=jax.P())
    return jax.reshard(array, whole) if is_split(array) else array


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_row(node: Any) -> bool:
    """Whether this is a list of scalars, which SciPy would take for a vector."""

    def is_scalar(entry: Any) -> bool:
        return isinstance(entry, NUMBER) or getattr(entry, "shape", None) == ()

    return type(node) in (list, tuple) and len(node) > 0 and all(map(is_scalar, node))
