"""The record of one solve."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """One rule on one problem at one size: a row of `results.csv`.

    Attributes:
        rule: The rule's label.
        problem: The problem's name.
        n: The number of variables.
        success: Whether the value and gradient, computed afresh at the returned point, are finite
            and the gradient is within `gtol`.
        status: Why the solver stopped: the name of a `Status`, in lower case.
        nit: Iterations.
        nfev: Values computed.
        njev: Gradients computed.
        seconds: The time of the compiled solve; for a short one, the least of five.
        compile_seconds: The time to trace and compile it.
        fun: The value at the returned point.
        grad_norm: The gradient's norm there.
        settings: The options that all rules were run with.
        rule_hash: Changes when the rule, the settings or the solver do.
        problem_hash: Changes when the function or its start does.
    """

    rule: str
    problem: str
    n: int
    success: bool
    status: str
    nit: int
    nfev: int
    njev: int
    seconds: float
    compile_seconds: float
    fun: float
    grad_norm: float
    settings: str = ""
    rule_hash: str = ""
    problem_hash: str = ""


COLUMNS = {field.name: field.type for field in dataclasses.fields(Run)}
FILE_NAME = "results.csv"
HASH_LENGTH = 12


def identity(run: Run) -> tuple[str, str, int]:
    return run.rule, run.problem, run.n
