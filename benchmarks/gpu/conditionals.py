"""Where a GPU makes the host wait: the branches and inner loops of a pass lowered for CUDA."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import solvers
from benchmarks.gpu.accelerator import as_on_an_accelerator
from benchmarks.gpu.checks import LARGE, SMALL, bowl


def _solve(solver: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return partial(solver, partial(bowl, centre=1.0), **options)


METHODS = {  # each with the shape of its start
    "dense BFGS": (_solve(solvers.ours()), (SMALL,)),
    "dense BFGS, under vmap": (jax.vmap(_solve(solvers.ours())), (16, SMALL)),
    "learnt diagonal": (_solve(solvers.ours()), (LARGE,)),
    "L-BFGS pairs": (_solve(solvers.ours(memory=5)), (LARGE,)),
    "no metric": (_solve(solvers.ours(memory=0)), (LARGE,)),
    "preconditioner": (_solve(solvers.ours(preconditioner=0.5)), (LARGE,)),
    "bounds": (_solve(solvers.ours(), bounds=(0, 2)), (LARGE,)),
    "hfg": (_solve(solvers.ours(beta="hfg")), (LARGE,)),
    "hfg, armijo": (_solve(solvers.ours(beta="hfg", line_search="armijo")), (LARGE,)),
    "optax.lbfgs": (_solve(solvers.optax_lbfgs), (LARGE,)),
    "optimistix BFGS": (_solve(solvers.optimistix_bfgs, limit=100), (SMALL,)),
}
HEADER = ["Method", "Conditionals", "Inner loops"]


def _is_decided(op: Any) -> bool:
    """A choice by platform leaves a case on a constant and one of one branch. XLA drops both."""
    if op.name != "stablehlo.case":
        return False
    return len(op.regions) == 1 or getattr(op.operands[0].owner, "name", "") == "stablehlo.constant"


def inside_loops(function: Callable[..., Any], *args: Any) -> list[int]:
    """How many conditionals, and how many further loops, each pass holds.

    Ours is the loop named "descent", since the certifier runs only between descents.
    """
    with as_on_an_accelerator():
        traced = jax.jit(function).trace(*args)
    lowered = traced.lower(lowering_platforms=("cuda",))
    module = lowered.compiler_ir("stablehlo")
    functions = {f.attributes["sym_name"].value: f.operation for f in module.body}

    # The text would not do: it has a function once, however often and wherever it is called.
    def within(op: Any) -> Iterator[Any]:
        if op.name == "func.call":
            yield from within(functions[op.attributes["callee"].value])
        for inner in (inner for region in op.regions for block in region for inner in block):
            yield inner.operation
            yield from within(inner.operation)

    loops = [op for op in within(functions["main"]) if op.name == "stablehlo.while"]
    passes = next((op for op in loops if "descent/while" in str(op.location)), loops[0])
    counts = Counter(op.name for op in within(passes) if not _is_decided(op))
    return [counts["stablehlo.case"] + counts["stablehlo.if"], counts["stablehlo.while"]]


def count(method: str) -> list[int]:
    jax.config.update("jax_enable_x64", True)
    solve, shape = METHODS[method]
    return inside_loops(solve, jax.ShapeDtypeStruct(shape, jnp.float64))
