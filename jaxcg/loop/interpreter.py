"""A JAX program that asks for the user's functions, and so does not depend on them.

The program is cut at each question, and all that lies between two questions is one compiled part.
`InPython` runs the loops and branches that ask, on the caller's own thread. `Inlined` traces them
again, for XLA to run. There each part and each answer sits behind a conditional, which XLA compiles
apart from its surroundings, so that both ways give the same bits.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.extend.core import primitives

from jaxcg._control import Tree
from jaxcg._xla.jaxprs import opened

Values: TypeAlias = Sequence[Any]

_COMPILER = ThreadPoolExecutor(thread_name_prefix="jaxcg-compiler")

_ASK = core.Primitive("ask")
_ASK.multiple_results = True
_ASK.def_abstract_eval(lambda *_, question, arguments: question.types)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Question:
    """Stands in a program for the function whose answers have this `number`."""

    number: int
    types: tuple[Any, ...]
    structure: Any
    has_effects = False

    @classmethod
    def of(cls, number: int, output: Tree) -> "Question":
        types, structure = jax.tree.flatten(output)
        return cls(number, tuple(jax.core.ShapedArray(t.shape, t.dtype) for t in types), structure)

    @property
    def output(self) -> Tree:
        return self.structure.unflatten(self.types)

    def __call__(self, *args: Tree) -> Tree:
        leaves, arguments = jax.tree.flatten(args)
        return self.structure.unflatten(_ASK.bind(*leaves, question=self, arguments=arguments))


def compiling(function: Callable[..., Any], types: Values, donated: Sequence[int] = ()) -> Future:
    """XLA compiles on another thread, while this one traces what comes next."""
    arguments = (jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types)
    return _COMPILER.submit(jax.jit(function, donate_argnums=donated).lower(*arguments).compile)


class _Part:
    """Equations that ask nothing."""

    def __init__(self, jaxpr: Any, replaced: dict[Any, Any]) -> None:
        """A result may overwrite the input that it has `replaced`."""
        self.jaxpr, results = jaxpr, enumerate(jaxpr.outvars)
        self.overwrites = {i: jaxpr.invars.index(replaced[v]) for i, v in results if v in replaced}
        types = [v.aval for v in jaxpr.invars]
        donated = [i for i in self.overwrites.values() if types[i].ndim]
        self.compiled = compiling(self.jaxcg_part, types, donated)

    def jaxcg_part(self, *inputs: Array) -> list[Array]:
        return _strong(jax.core.eval_jaxpr(self.jaxpr, [], *inputs))


class InPython(NamedTuple):
    answers: Sequence[Callable[..., Tree]]
    mode: Callable[[], Any]  # the context of all but the answers

    def part(self, part: _Part, inputs: Values) -> Values:
        with self.mode():
            return part.compiled.result()(*inputs)

    def ask(self, question: Question, args: Tree) -> Values:
        return jax.tree.leaves(self.answers[question.number](*args))

    def switch(self, index: Any, branches: Sequence[Callable[..., Values]], args: Values) -> Values:
        return branches[np.asarray(index).item()](args)

    def loop(self, going: Callable[..., Any], body: Callable[..., Values], carry: Values) -> Values:
        while np.asarray(going(carry)):
            carry = body(carry)
        return carry


class Inlined(NamedTuple):
    answers: Sequence[Any]  # staged functions
    true: Array  # which XLA must not know to be true

    def part(self, part: _Part, inputs: Values) -> Values:
        def skipped(*inputs: Array) -> list[Array]:
            # XLA works in place only if both branches do.
            kept = {i: inputs[k] for i, k in part.overwrites.items()}
            return _strong([kept.get(i, _blank(v.aval)) for i, v in enumerate(part.jaxpr.outvars)])

        return lax.cond(self.true, part.jaxcg_part, skipped, *inputs)

    def ask(self, question: Question, args: Tree) -> Values:
        def answer(function: Any, args: Tree) -> list[Array]:
            return _strong(jax.tree.leaves(function(*args)))

        def skipped(*_: Tree) -> list[Array]:
            # XLA compiles a small loop as one kernel, which rounds differently from its parts. It
            # leaves a loop that holds a sort alone, so this branch, which never runs, has one.
            zero = jnp.sort(jnp.stack([self.true, ~self.true]))[0]
            return [jnp.full(t.shape, zero, t.dtype) for t in question.types]

        return lax.cond(self.true, answer, skipped, self.answers[question.number], args)

    def switch(self, index: Any, branches: Sequence[Callable[..., Values]], args: Values) -> Values:
        return lax.switch(index, branches, list(args))

    def loop(self, going: Callable[..., Any], body: Callable[..., Values], carry: Values) -> Values:
        return lax.while_loop(going, body, list(carry))


Way: TypeAlias = InPython | Inlined
Program: TypeAlias = Callable[[Way, Values], Values]  # from the leaves of its arguments


def program_of(traced: Any, donated: int = 0) -> tuple[Program, list[Future]]:
    """And the compiles of its parts. Its last `donated` outputs may overwrite its last inputs."""
    compiles: list[Future] = []

    @functools.cache  # callers of one jitted function share its parts
    def inner(traced: Any) -> Program:
        return _program(traced, 0, inner, compiles)

    return _program(traced, donated, inner, compiles), compiles


def _program(
    traced: Any, donated: int, inner: Callable[..., Program], compiles: list[Future]
) -> Program:
    jaxpr, constants = opened(traced)
    groups = [
        (asks, eqns)
        for asks, group in itertools.groupby(jaxpr.eqns, _asks)
        for eqns in ([[eqn] for eqn in group] if asks else [list(group)])
    ]
    reads = [_variables(v for eqn in eqns for v in eqn.invars) for _, eqns in groups]
    readers = collections.Counter(itertools.chain(*reads, _variables(jaxpr.outvars)))
    # A state's leaves then go into a part and come out of it in one order.
    rank = {v: i for ends in (jaxpr.outvars, jaxpr.invars) for i, v in enumerate(_variables(ends))}
    state = list(zip(jaxpr.invars[::-1][:donated], jaxpr.outvars[::-1], strict=False))
    owned, stages = {old for old, _ in state}, []

    for (asks, eqns), read in zip(groups, reads, strict=True):
        readers.subtract(read)
        spent = [v for v in read if not readers[v]]
        if asks:
            owned -= set(read)  # an answer may keep them, and a loop may pass them on
            stages.append((eqns[0].invars, eqns[0].outvars, _control(eqns[0], inner), spent))
            continue
        made = {v: None for eqn in eqns for v in eqn.outvars}
        inputs, outputs = (
            sorted(own, key=lambda v: rank.get(v, len(rank)))
            for own in ([v for v in read if v not in made], [v for v in made if readers[v]])
        )
        piece = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
        spare = owned.intersection(spent)
        part = _Part(piece, {new: old for old, new in state if old in spare and _is_in(new, made)})
        compiles.append(part.compiled)
        spent = [v for v in spent if v not in made]
        stages.append((inputs, outputs, lambda way, args, part=part: way.part(part, args), spent))

    return _in_turn(jaxpr, constants, stages)


def _in_turn(jaxpr: Any, constants: Values, stages: list[Any]) -> Program:
    """Each stage has its operands, its results, its program, and the values that it reads last."""
    blank: list[Any] = [*(None for _ in jaxpr.invars), *constants]
    places = {v: i for i, v in enumerate([*jaxpr.invars, *jaxpr.constvars])}

    def place(atom: Any) -> int:
        if isinstance(atom, core.Var):
            return places[atom]
        blank.append(np.asarray(atom.val, atom.aval.dtype))
        return len(blank) - 1

    plan = []
    for operands, results, stage, spent in stages:
        reads, writes = list(map(place, operands)), slice(len(blank), len(blank) + len(results))
        places.update(zip(results, itertools.count(len(blank))))
        blank += [None] * len(results)
        plan.append((stage, reads, writes, [places[v] for v in spent if np.ndim(v.aval)]))
    outputs = list(map(place, jaxpr.outvars))

    def run(way: Way, inputs: Values) -> list[Any]:
        known = [*inputs, *blank[len(inputs) :]]
        for stage, reads, writes, spent in plan:
            known[writes] = stage(way, [known[i] for i in reads])
            for i in spent:
                known[i] = None
        return [known[i] for i in outputs]

    return run


def _control(eqn: core.JaxprEqn, inner: Callable[..., Program]) -> Program:
    params = eqn.params
    if eqn.primitive is _ASK:
        return lambda way, args: way.ask(params["question"], params["arguments"].unflatten(args))
    if eqn.primitive is primitives.jit_p:
        return inner(params["jaxpr"])
    if eqn.primitive is primitives.cond_p:
        branches = list(map(inner, params["branches"]))
        return lambda way, args: way.switch(
            args[0], [functools.partial(branch, way) for branch in branches], args[1:]
        )
    assert eqn.primitive is primitives.while_p, f"a question inside {eqn.primitive}"
    going, body = inner(params["cond_jaxpr"]), inner(params["body_jaxpr"])
    i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lambda way, args: way.loop(
        lambda carry: going(way, [*args[:i], *carry])[0],
        lambda carry: body(way, [*args[i:j], *carry]),
        args[j:],
    )


def _asks(eqn: core.JaxprEqn) -> bool:
    inner = (each for jaxpr in core.jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive is _ASK or any(map(_asks, inner))


def _variables(atoms: Any) -> list[core.Var]:
    return list({atom: None for atom in atoms if isinstance(atom, core.Var)})


def _is_in(atom: Any, variables: Any) -> bool:
    return isinstance(atom, core.Var) and atom in variables


def _blank(aval: Any) -> Array:
    return jnp.zeros(aval.shape, aval.dtype)


def _strong(arrays: Values) -> list[Array]:
    """Weak types would differ between branches, and between the trips of a loop."""
    return [lax.convert_element_type(a, a.dtype) if jax.typeof(a).weak_type else a for a in arrays]
