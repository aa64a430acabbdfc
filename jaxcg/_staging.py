"""Trace users' functions on every call, and compile only when the trace has changed.

`jax.jit` caches by a function's identity: it misses a changed global and recompiles for every fresh
lambda. A `Staged` function is compared by what it computes, and the arrays that it closes over are
its pytree leaves, so they reach the compiled loop, and autodiff, as ordinary arguments.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend import core

from jaxcg._vectors import Tree

T = TypeVar("T")

_COMPILED_PROGRAMS_KEPT = 32
# Rules for derivatives are new objects in every trace. Their first-order effect is already in the
# traced gradient, and derivatives of the solution never run from the cache.
_DERIVATIVE_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the compiled program rather than an input to it."""
    return dataclasses.field(default=default, metadata={"static": True})


class Keyed:
    """Holds any object, and hashes and compares by `key`, or else by the object's identity."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        self.value = value
        self._key = id(value) if key is None else key
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function, as a pytree of the arrays that it closes over."""

    constants: list[Any]
    program: Keyed = static()

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of what the function returns."""
        jaxpr, structure = self.program.value
        return structure.unflatten([var.aval for var in jaxpr.outvars])

    @property
    def has_effects(self) -> bool:
        return bool(self.program.value[0].effects)

    def __call__(self, *args: Tree) -> Tree:
        jaxpr, structure = self.program.value
        return structure.unflatten(
            jax.core.eval_jaxpr(jaxpr, [], *self.constants, *jax.tree.leaves(args))
        )


def stage(function: Callable[..., Tree], *example: Tree, bound: Tree = ()) -> Staged:
    """Trace `function(*bound, *example)`, and fix the arguments in `bound`."""
    # The new lambda defeats JAX's own cache of traces.
    closed, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
        *bound, *example
    )
    traced, structure = closed.jaxpr, jax.tree.structure(output)
    inputs = [*traced.constvars, *traced.invars]
    # Without its constants, a cached program keeps no data or tracer alive.
    jaxpr = traced.replace(constvars=[], invars=inputs)
    program = Keyed((jaxpr, structure), key=(_describe_jaxpr(jaxpr), structure))
    return Staged([*closed.consts, *jax.tree.leaves(bound)], program)


def call_compiled(function: Callable[..., T], *args: Tree) -> T:
    """`jax.jit(function)(*args)`, from a cache small enough that memory levels off."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(jax.typeof, leaves))
    return _compiled(function, structure, types)(*leaves)


@functools.lru_cache(maxsize=_COMPILED_PROGRAMS_KEPT)
def _compiled(function: Callable[..., T], structure: Any, _types: Hashable) -> Callable[..., T]:
    def flat(*leaves: Any) -> T:
        return function(*structure.unflatten(leaves))

    flat.__name__ = f"jaxcg_{function.__name__.lstrip('_')}"
    return jax.jit(flat)


def _describe_jaxpr(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = {key: value for key, value in eqn.params.items() if key not in _DERIVATIVE_RULES}
        atoms = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        return eqn.primitive, _describe(tuple(params.items())), atoms

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr), _describe(value.consts)
    if isinstance(value, core.Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    try:
        hash(value)
    except TypeError:
        return Keyed(value)
    return value
