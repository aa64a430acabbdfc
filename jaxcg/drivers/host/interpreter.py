"""A JAX program whose loops ask Python for values, on the caller's own thread.

Python runs the loops and branches that ask, and all that lies between two questions is compiled.
A callback from one compiled program would not do. No exception passes through it, and it may block
one of XLA's threads, which a function that uses JAX then waits for without end.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import primitives

from jaxcg._xla.jaxprs import opened

Answer: TypeAlias = Callable[[np.ndarray], np.ndarray]
_Program: TypeAlias = Callable[[Answer, Sequence[Any]], Sequence[Any]]  # from inputs to outputs

_ASK = core.Primitive("ask")
_ASK.def_abstract_eval(lambda question: question)


def ask(question: Array) -> Array:
    """Python's answer, which has the shape and dtype of the question."""
    return _ASK.bind(question)


def interpreted(
    function: Callable[..., Any], mode: Callable[[], Any], *example: Any
) -> Callable[..., Any]:
    """`answer, *args -> function(*args)`, compiled now. All but `answer` runs in `mode`."""

    @functools.cache  # callers of one jitted function share its compiles
    def program(traced: Any) -> _Program:
        jaxpr, constants = opened(traced)
        stages = []
        for asks, group in itertools.groupby(jaxpr.eqns, _asks):
            if asks:
                stages += [(eqn.invars, eqn.outvars, control(eqn)) for eqn in group]
            else:
                part = _part(jaxpr, list(group))
                stages.append((part.invars, part.outvars, compiled(part)))

        def run(answer: Answer, inputs: Sequence[Any]) -> list[Any]:
            known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

            def read(atom: Any) -> Any:
                is_literal, aval = isinstance(atom, core.Literal), atom.aval
                return np.asarray(atom.val, aval.dtype) if is_literal else known[atom]

            for operands, results, stage in stages:
                known.update(zip(results, stage(answer, list(map(read, operands))), strict=True))
            return list(map(read, jaxpr.outvars))

        return run

    def compiled(part: core.Jaxpr) -> _Program:
        @jax.jit
        def call(*inputs: Array) -> list[Array]:
            # A weak type would make the next part compile again.
            return [jnp.array(a, a.dtype) for a in jax.core.eval_jaxpr(part, [], *inputs)]

        # A later solve then has nothing to compile, even in a branch that this one does not take.
        avals: list[Any] = [v.aval for v in part.invars]
        call.lower(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)).compile()
        return lambda _, inputs: mode()(call)(*inputs)

    def control(eqn: core.JaxprEqn) -> _Program:
        params = eqn.params
        if eqn.primitive is _ASK:
            return lambda answer, inputs: [answer(fetch(inputs[0]))]
        if eqn.primitive is primitives.jit_p:
            return program(params["jaxpr"])
        if eqn.primitive is primitives.cond_p:
            branches = list(map(program, params["branches"]))
            return lambda answer, inputs: branches[fetch(inputs[0])](answer, inputs[1:])
        going, body = program(params["cond_jaxpr"]), program(params["body_jaxpr"])
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def loop(answer: Answer, inputs: Sequence[Any]) -> Sequence[Any]:
            carry = inputs[j:]
            while fetch(going(answer, [*inputs[:i], *carry])[0]):
                carry = body(answer, [*inputs[i:j], *carry])
            return carry

        return loop

    fetch = mode()(np.asarray)
    with mode():
        traced, output = jax.make_jaxpr(function, return_shape=True)(*example)
        whole, structure = program(traced), jax.tree.structure(output)
    return lambda answer, *args: structure.unflatten(whole(answer, jax.tree.leaves(args)))


def _asks(eqn: core.JaxprEqn) -> bool:
    inner = (each for jaxpr in core.jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive is _ASK or any(map(_asks, inner))


def _part(whole: core.Jaxpr, eqns: list[core.JaxprEqn]) -> core.Jaxpr:
    """These equations as a program, from what they read to what the rest of `whole` does."""

    def read_by(eqns: Any) -> dict[Any, None]:
        return {v: None for eqn in eqns for v in eqn.invars if isinstance(v, core.Var)}

    own, made = set(map(id, eqns)), {v: None for eqn in eqns for v in eqn.outvars}
    needed = read_by(eqn for eqn in whole.eqns if id(eqn) not in own)
    needed |= {v: None for v in whole.outvars if isinstance(v, core.Var)}
    inputs, outputs = [v for v in read_by(eqns) if v not in made], [v for v in made if v in needed]
    return whole.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
