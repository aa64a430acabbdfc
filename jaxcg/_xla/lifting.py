"""Turn the values that a trace holds into inputs, so that one compile serves for other values.

A number that a function got from Python is a literal in its trace, and an array that an inner `jit`
closes over is a constant of that `jit`. `find` lists both. `evaluate` runs the trace with inputs in
their places, and rebuilds each loop or call that holds one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg._checks import is_traced
from jaxcg._xla.jaxprs import bind, expansion, holding_functions, opened

# The operations that `evaluate` can rebuild, with the parameters that hold their bodies.
_BODIES = {
    **dict.fromkeys(["jit", "scan", "remat2"], ("jaxpr",)),
    **dict.fromkeys(["closed_call", "eval_jaxpr"], ("call_jaxpr",)),
    **dict.fromkeys(["custom_jvp_call", "custom_vjp_call"], ("call_jaxpr",)),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
    "custom_linear_solve": ("jaxprs",),
}
# XLA simplifies these by their initial or padding value, which is seldom a user's number.
_NEED_LITERALS = ("reduce", "reduce_window", "pad")


@dataclasses.dataclass(frozen=True)
class Places:
    """Where the inputs go. The keys are the `id`s of parts of one trace, which keeps them alive."""

    # For a literal, its input and its entry there. For a constant, its input and `None`.
    sources: dict[int, tuple[int, int | None]] = dataclasses.field(default_factory=dict)
    bodies: dict[int, list[Any]] = dataclasses.field(default_factory=dict)  # of an equation
    inputs: int = 0


def find(jaxpr: core.Jaxpr, literals: bool) -> tuple[Places, list[Any], list[core.Literal]]:
    """The places, their present values as inputs, and the literals that are exponents."""
    arrays: dict[int, Any] = {}
    numbers: dict[np.dtype, dict[int, Any]] = {}
    bodies: dict[int, list[Any]] = {}
    exponents: list[core.Literal] = []

    def visit(traced: Any) -> bool:
        """Whether it holds anything to lift."""
        jaxpr, constants = opened(traced)
        arrays.update((id(constant), constant) for constant in constants)
        own, ones = _exponents(jaxpr)
        atoms = (a for e in jaxpr.eqns if e.primitive.name not in _NEED_LITERALS for a in e.invars)
        atoms = [*atoms, *jaxpr.outvars]
        found: list[Any] = [a for a in atoms if _is_number(a) and id(a) not in ones]
        for literal in found if literals else ():
            numbers.setdefault(literal.aval.dtype, {})[id(literal)] = literal.val
        exponents.extend(own if literals else ())
        holds = bool(constants or (literals and found))
        for eqn in jaxpr.eqns:
            if id(eqn) not in bodies:
                inner = _bodies(eqn)
                if [body for body in inner if body is not None and visit(body)]:
                    bodies[id(eqn)] = inner
            holds |= id(eqn) in bodies
        return holds

    visit(jaxpr)
    # One vector for each dtype, since hundreds of scalar inputs would slow every call.
    inputs = [*(np.array([*held.values()], t) for t, held in numbers.items()), *arrays.values()]
    sources: dict[int, tuple[int, int | None]] = {
        key: (i, entry) for i, held in enumerate(numbers.values()) for entry, key in enumerate(held)
    }
    sources.update((key, (i, None)) for i, key in enumerate(arrays, len(numbers)))
    return Places(sources, bodies, len(inputs)), inputs, exponents


def evaluate(places: Places, traced: Any, inputs: Sequence[Any], *args: Any) -> list[Any]:
    """`eval_jaxpr`, with `inputs` in their places."""
    jaxpr, constants = opened(traced)
    arrays = [inputs[places.sources[id(constant)][0]] for constant in constants]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*arrays, *args], strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return known[atom]
        if id(atom) not in places.sources:
            return atom.val
        i, entry = places.sources[id(atom)]
        # A static index is quicker to compile, but outside a trace each one would compile apart.
        take = lax.index_in_dim if is_traced(inputs[i]) else lax.dynamic_index_in_dim
        return take(inputs[i], entry or 0, keepdims=False)

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            operands = list(map(read, eqn.invars))
            if id(eqn) in places.bodies:
                results = _rebuilt(places, eqn, inputs, operands)
            else:
                results = bind(eqn, operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_number(atom: Any) -> bool:
    if not isinstance(atom, core.Literal):
        return False
    aval: Any = atom.aval
    return aval.shape == () and jnp.issubdtype(aval.dtype, jnp.inexact)


def _exponents(jaxpr: core.Jaxpr) -> tuple[list[Any], set[int]]:
    """Each literal p in a power xᵖ or in its derivative's xᵖ⁻¹, and the `id` of each such 1."""
    atoms = [eqn.invars[1] for eqn in jaxpr.eqns if eqn.primitive.name == "pow"]
    computed, ones = {atom for atom in atoms if isinstance(atom, core.Var)}, set()
    for eqn in jaxpr.eqns if computed else ():
        if eqn.primitive.name == "sub" and eqn.outvars[0] in computed:
            p, one = eqn.invars
            if _is_number(p) and isinstance(one, core.Literal) and np.all(one.val == 1):
                atoms.append(p)
                ones.add(id(one))
    return list(filter(_is_number, atoms)), ones


def _bodies(eqn: core.JaxprEqn) -> list[Any]:
    if holding_functions(eqn):
        return [expansion(eqn)]
    if eqn.primitive.name == "jit":
        shardings = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
        if any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings):
            return []  # to inline it would drop them
    held = (eqn.params[name] for name in _BODIES.get(eqn.primitive.name, ()))
    return [body for one in held for body in (one if isinstance(one, tuple) else (one,))]


def _rebuilt(places: Places, eqn: Any, inputs: Sequence[Any], operands: list[Any]) -> Sequence[Any]:
    name, params, bodies = eqn.primitive.name, eqn.params, places.bodies[id(eqn)]
    calls = [functools.partial(evaluate, places, body) for body in bodies]

    def retraced(i: int) -> Any:
        """A body that takes the inputs as its first arguments."""
        avals = (var.aval for var in opened(bodies[i])[0].invars)
        return jax.make_jaxpr(calls[i])(inputs, *avals)

    if name in ("jit", "closed_call", "eval_jaxpr"):
        return calls[0](inputs, *operands)
    if name == "scan":
        return _scan(eqn, functools.partial(calls[0], inputs), operands)
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: calls[0](inputs, *operands[:first], *carry)[0],
            lambda carry: calls[1](inputs, *operands[first:second], *carry),
            operands[second:],
        )
    if name == "cond":
        branches = tuple(map(retraced, range(len(bodies))))
        return bind(eqn, [operands[0], *inputs, *operands[1:]], branches=branches)
    if name == "remat2":
        flags = params["prevent_cse"]
        flags = (False,) * len(inputs) + flags if isinstance(flags, tuple) else flags
        return bind(eqn, [*inputs, *operands], jaxpr=opened(retraced(0))[0], prevent_cse=flags)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        count = len(inputs) + params["num_consts"]
        return bind(eqn, [*inputs, *operands], call_jaxpr=retraced(0), num_consts=count)
    if name == "custom_linear_solve":
        lengths, rest = params["const_lengths"], iter(operands)
        groups = [
            [*(() if body is None else inputs), *(next(rest) for _ in range(length))]
            for body, length in zip(bodies, lengths, strict=True)
        ]
        return bind(
            eqn,
            [*(operand for group in groups for operand in group), *rest],
            const_lengths=lengths._make(map(len, groups)),
            jaxprs=lengths._make(body and retraced(i) for i, body in enumerate(bodies)),
        )
    # An operation that holds functions becomes its expansion, and keeps its own derivative.
    call = jax.custom_jvp(lambda inputs, *operands: calls[0](inputs, *operands))
    call.defjvp(lambda at, dots: jax.jvp(lambda *a: list(bind(eqn, a)), at[1:], dots[1:]))
    return call(inputs, *operands)


def _scan(eqn: Any, body: Any, operands: list[Any]) -> list[Any]:
    # The parameters that sort a scan's operands differ between releases, but the ranks tell too.
    def unstacked(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    jaxpr = opened(eqn.params["jaxpr"])[0]
    whole, carried = unstacked(eqn.invars, jaxpr.invars), unstacked(eqn.outvars, jaxpr.outvars)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[: whole - carried], *carry, *row)
        return results[:carried], results[carried:]

    stacks, options = operands[whole:], {key: eqn.params[key] for key in ("reverse", "unroll")}
    length = None if stacks else eqn.params["length"]  # `scan` takes no symbolic one
    carry, rows = lax.scan(step, operands[whole - carried : whole], stacks, length, **options)
    return [*carry, *rows]
