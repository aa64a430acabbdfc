"""Trace users' functions on every call, and compile only when the trace has changed.

`jax.jit` caches by a function's identity: it misses a changed global and recompiles for every fresh
lambda. A `Staged` function is compared by what it computes, and the arrays that it closes over are
its pytree leaves, so they reach the compiled loop, and autodiff, as ordinary arguments.

Equal programs may still have different custom derivative rules. So compiled code must not
differentiate a `Staged` function: stage the derivative that it needs, and pass that in too.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxcg._checks import is_traced, static
from jaxcg._control import Tree
from jaxcg._xla import lapack, lifting
from jaxcg._xla.fingerprint import Keyed, fingerprint, has_derivative_rules
from jaxcg._xla.jaxprs import opened, operations
from jaxcg._xla.sums import is_local

T = TypeVar("T")

_COMPILED_PROGRAMS_KEPT = 32


class Program(NamedTuple):
    jaxpr: core.Jaxpr
    structure: Any  # of the output
    places: lifting.Places | None = None  # of the lifted values, which come first in `constants`


class Detachable:
    """A function that the Python driver may call itself, and keep out of its compiled parts."""

    is_detachable: bool = True

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of what the function returns."""
        raise NotImplementedError

    def on_host(self) -> Callable[..., Tree]:
        """The function as Python calls it, unless it is staged."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged(Detachable):
    """A traced function, as a pytree of the arrays that it closes over."""

    constants: list[Any]
    program: Keyed = static()
    is_detachable: bool = static(False)  # true of a model, which users edit and which is expensive
    limits_batches: bool = static(False)  # as `lapack.py` explains

    def detachable(self) -> "Staged":
        return dataclasses.replace(self.safe_to_batch(), is_detachable=True)

    def safe_to_batch(self) -> "Staged":
        return dataclasses.replace(self, limits_batches=_calls_lapack(self.program))

    def plain(self) -> "Staged":
        """To go into another function's trace, whose fingerprint a rule for `vmap` would spoil."""
        return Staged(self.constants, self.program)

    @property
    def arguments(self) -> list[Any]:
        """The types of their leaves."""
        jaxpr, _, places = self.program.value
        bound = len(self.constants) - (places.inputs if places else 0)
        return [var.aval for var in jaxpr.invars[bound:]]

    @property
    def output(self) -> Tree:
        jaxpr, structure, _ = self.program.value
        return structure.unflatten([var.aval for var in jaxpr.outvars])

    @property
    def has_effects(self) -> bool:
        return bool(self.program.value.jaxpr.effects)

    @property
    def has_derivative_rules(self) -> bool:
        return has_derivative_rules(self.program.value[0])

    def has_operation(self, name: str) -> bool:
        return name in operations(self.program.value.jaxpr)

    def __call__(self, *args: Tree) -> Tree:
        whole = self, *args
        if self.limits_batches and is_traced(whole) and not holds_refs(whole) and is_local(whole):
            return _call_in_small_batches(Staged.__call__, without_numpy(whole))
        jaxpr, structure, places = self.program.value
        operands = [*self.constants, *jax.tree.leaves(args)]
        if places is None:
            return structure.unflatten(jax.core.eval_jaxpr(jaxpr, [], *operands))
        inputs, rest = operands[: places.inputs], operands[places.inputs :]
        return structure.unflatten(lifting.evaluate(places, jaxpr, inputs, *rest))


def stage(function: Callable[..., Tree], *example: Tree, bound: Tree = ()) -> Staged:
    """Trace `function(*bound, *example)`, and fix the arguments in `bound`."""
    bound = jax.tree.map(lambda f: f.plain() if _is_staged(f) else f, bound, is_leaf=_is_staged)
    # The new lambda defeats JAX's own cache of traces.
    closed, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
        *bound, *example
    )
    (traced, constants), structure = opened(closed), jax.tree.structure(output)
    inputs = [*traced.constvars, *traced.invars]
    # Without its constants, a cached program keeps no data or tracer alive.
    jaxpr = traced.replace(constvars=[], invars=inputs)
    program = Keyed(Program(jaxpr, structure), key=(fingerprint(jaxpr), structure))
    return Staged([*constants, *jax.tree.leaves(bound)], program)


def lifted(staged: Staged, literals: bool, varying: Collection[complex]) -> Staged:
    """`staged` with the arrays in its trace as inputs, and its floating `literals` too.

    XLA turns `x**2.0` into a product, many times quicker than a power. So a round exponent stays in
    the program, unless it is one of the `varying` numbers or differs from an earlier call's.
    """
    jaxpr, structure, _ = staged.program.value
    places, inputs, exponents = lifting.find(jaxpr, literals)
    if not inputs:
        return staged
    key = fingerprint(jaxpr, places), structure
    values = {places.sources[id(literal)]: complex(literal.val) for literal in exponents}
    round_ones = {(at, p) for at, p in values.items() if (2 * p.real).is_integer()}
    first = _at_first_sight(Keyed({(at, p) for at, p in round_ones if p not in varying}, key))
    kept = frozenset(first & round_ones)
    sources = {part: at for part, at in places.sources.items() if (at, values.get(at)) not in kept}
    program = Program(jaxpr, structure, dataclasses.replace(places, sources=sources))
    return Staged([*inputs, *staged.constants], Keyed(program, key=(key, kept)))


@functools.lru_cache(maxsize=_COMPILED_PROGRAMS_KEPT)
def _at_first_sight(keyed: Keyed) -> Any:
    """The value that came with this key when it was new. A sweep thus keeps to one choice."""
    return keyed.value


@functools.lru_cache(maxsize=_COMPILED_PROGRAMS_KEPT)
def _calls_lapack(program: Keyed) -> bool:
    """Whether the program calls LAPACK, and has no effect that needs all the lanes at once."""
    jaxpr = program.value.jaxpr
    return not (jaxpr.effects or lapack.CALLS.isdisjoint(operations(jaxpr)))


def call_compiled(function: Callable[..., T], *args: Tree) -> T:
    """`jax.jit(function)(*args)`, from a cache small enough that memory levels off."""
    if not (is_traced(args) and any(map(_has_rules, jax.tree.leaves(args, is_leaf=_is_staged)))):
        return _call_cached(function, args)
    if holds_refs(args):  # which custom_jvp does not take
        return _call_cached(function, _unshared(args))
    return _call_with_own_rules(function, without_numpy(args))


def holds_refs(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(tree))


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def without_numpy(tree: Tree) -> Tree:
    """Under `jit`, `custom_jvp` fails on a tracer of `vmap` that holds a NumPy array."""
    return jax.tree.map(lambda leaf: jnp.copy(leaf) if is_traced(leaf) else leaf, tree)


def _call_cached(function: Callable[..., T], args: Tree) -> T:
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(jax.typeof, leaves))
    return _compiled(function, structure, types)(*leaves)


@functools.lru_cache(maxsize=_COMPILED_PROGRAMS_KEPT)
def _compiled(function: Callable[..., T], structure: Any, _types: Hashable) -> Callable[..., T]:
    def flat(*leaves: Any) -> T:
        return function(*structure.unflatten(leaves))

    flat.__name__ = f"jaxcg_{function.__name__.lstrip('_')}"
    return jax.jit(flat)


def _is_staged(node: Any) -> bool:
    return isinstance(node, Staged)


def _has_rules(node: Any) -> bool:
    return _is_staged(node) and has_derivative_rules(node.program.value.jaxpr)


def _unshared(tree: Tree) -> Tree:
    """`tree` with programs that are equal to no other trace."""

    def own(node: Any) -> Any:
        return Staged(node.constants, Keyed(node.program.value)) if _is_staged(node) else node

    return jax.tree.map(own, tree, is_leaf=_is_staged)


def _tangents(function: Callable[..., T], primals: tuple[Tree], tangents: tuple[Tree]) -> Any:
    """A cached program holds the rules of the call that compiled it, so this traces anew."""
    leaves, structure = jax.tree.flatten(_unshared(*primals))
    moving = {i: dot for i, dot in enumerate(jax.tree.leaves(tangents)) if is_moving(dot)}

    def call(moved: dict[int, Any]) -> T:
        return function(*structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(jax.jit(call), ({i: jnp.asarray(leaves[i]) for i in moving},), (moving,))


_call_with_own_rules = jax.custom_jvp(_call_cached, nondiff_argnums=(0,))
_call_with_own_rules.defjvp(_tangents, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call_in_small_batches(call: Callable[..., T], args: Tree) -> T:
    function, *rest = args
    return lapack.in_small_batches(lambda args: call(*args))((function.plain(), *rest))


_call_in_small_batches.defjvp(_tangents, symbolic_zeros=True)
