"""`minimize`, with a record of what the rule's formula gave before any safeguard."""

from collections.abc import Callable
from typing import Any

from jaxcg._control import in_every_lane
from jaxcg._vectors import Tree
from jaxcg._xla.staging import call_compiled
from jaxcg.drivers.options import Options
from jaxcg.rules.audit import Audit
from jaxcg.solver import loop
from jaxcg.solver.loop import Problem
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
    result, audit = call_compiled(_audited, problem, x)
    return checked.presented(problem, variables, result), audit


def _audited(problem: Problem, x: Tree) -> tuple[Result, Any]:
    start = loop.initial_state(problem, x)._replace(audit=Audit.blank(problem.method.dtype))
    end = loop.iterate(problem, in_every_lane(start, problem))
    return loop.result(problem, end), end.audit
