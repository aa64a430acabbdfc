"""Functions that use a `jax.Ref`, around which JAX cannot compile a rule for derivatives."""

from typing import Any, NoReturn

import jax
import jax.core
from jax.extend import core

from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged, holds_refs, stage


def with_refs_read(staged: Staged, *x: Tree) -> Staged:
    """`staged` with its Refs read beforehand, if all that it does is read them at fixed places."""
    if not holds_refs(staged):
        return staged
    jaxpr, structure, _ = staged.program.value
    inputs = dict(zip(jaxpr.invars, staged.constants, strict=False))  # `x` comes after them
    plain = {var: value for var, value in inputs.items() if not isinstance(value, jax.Ref)}
    refs, reads, rest = inputs.keys() - plain.keys(), [], []
    for eqn in jaxpr.eqns:
        variables = {atom for atom in eqn.invars if isinstance(atom, core.Var)}
        if not variables & refs:
            rest.append(eqn)
        elif eqn.primitive.name == "get" and variables <= inputs.keys():
            reads.append(eqn)
        else:
            return staged

    def evaluate(eqns: list[Any], known: dict[Any, Any], wanted: list[Any]) -> list[Any]:
        part = core.Jaxpr(list(known), [], wanted, eqns, debug_info=unnamed)
        return jax.core.eval_jaxpr(part, list(known.values()))

    def call(values: list[Any], *x: Tree) -> Tree:
        names = [*plain, *read, *jaxpr.invars[len(inputs) :]]
        known = dict(zip(names, [*values, *jax.tree.leaves(x)], strict=True))
        return structure.unflatten(evaluate(rest, known, jaxpr.outvars))

    unnamed = jaxpr.debug_info.with_unknown_names()
    read = [eqn.outvars[0] for eqn in reads]
    return stage(call, *x, bound=([*plain.values(), *evaluate(reads, inputs, read)],))


def forbid_derivatives(tree: Tree) -> None:
    """Raise if anything in `tree` is being differentiated, now or by a later transformation."""
    _constant([leaf[...] if isinstance(leaf, jax.Ref) else leaf for leaf in jax.tree.leaves(tree)])


@jax.custom_jvp
def _constant(leaves: list[Any]) -> list[Any]:
    return leaves


@_constant.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise TypeError(
        "A solve has no derivative if it writes to a jax.Ref, or reads one inside a jit, a loop or "
        "a branch. Read it beforehand and pass the value, as in args=(ref[...],). Return new "
        "values with has_aux=True, and write them afterwards."
    )
