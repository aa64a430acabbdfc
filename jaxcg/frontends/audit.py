"""`minimize`, with a record of what the rule's formula gave before any safeguard."""

from collections.abc import Callable
from typing import Any

from jaxcg._vectors import Tree
from jaxcg.frontends import programs
from jaxcg.frontends.options import Options
from jaxcg.loop import Loop
from jaxcg.rules.audit import Audit
from jaxcg.solver import loop
from jaxcg.solver.loop import Inputs
from jaxcg.solver.result import Result


def audited_minimize(
    fun: Callable[..., Any], x0: Tree, args: Any = (), **options: Any
) -> tuple[Result, Audit]:
    """The solve of `minimize`, under `jit` or `vmap` too, but unwatched and with no derivatives."""
    checked = Options(fun, **options)
    if checked.callback is not None or checked.progress or checked.constraints:
        raise ValueError(
            "An audited solve takes no callback, progress bar or constraints. Use minimize."
        )
    variables, problem, x = checked.from_start(x0, args)
    result, audit = programs.launch(_audited, problem, None, x)
    return checked.presented(problem, variables, result), audit


def _audited(inputs: Inputs) -> Loop:
    plain, blank = loop.of_solve(inputs), Audit.blank
    return plain._replace(
        start=lambda inputs: plain.start(inputs)._replace(audit=blank(inputs[0].method.dtype)),
        finish=lambda inputs, state: (plain.finish(inputs, state), state.audit),
    )
