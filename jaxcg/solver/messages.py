"""A result in words: what happened, the figures behind it, and what to try next."""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._checks import static
from jaxcg._vectors import Tree
from jaxcg._xla import packing
from jaxcg.solver.status import Cause, Status

_MOST_NAMED = 6  # variables
_LARGE = 15  # a variable whose exponential swamps 1 in float32

_HEADLINES = {
    Status.RUNNING: "Still running.",
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.WORKING_PRECISION: "Converged to working precision: noise prevents further progress.",
    Status.MAX_ITERATIONS: "Reached the iteration limit.",
    Status.MAX_EVALUATIONS: "Reached the evaluation limit.",
    Status.LINE_SEARCH_FAILED: "The line search failed.",
    Status.NOT_FINITE: "Not finite at the start: x0, its value or its gradient holds NaN or inf.",
    Status.UNBOUNDED: "The function appears to be unbounded below.",
    Status.STOPPED: "Stopped by the callback.",
    Status.INVALID_BOUNDS: (
        "Invalid bounds, l1 or constraints: a limit is NaN, lower exceeds upper, or a weight is "
        "negative or not finite."
    ),
    Status.FTOL_REACHED: "Converged as far as ftol asks: the last decrease was smaller.",
    Status.XTOL_REACHED: "Converged as far as xtol asks: the last iteration moved less.",
    Status.OFF_MANIFOLD: (
        "x0 cannot be put on the manifold: it is zero, of too low a rank or not positive definite."
    ),
    Status.INFEASIBLE: "The constraints cannot be met near x, which has the least violation found.",
}
_ADVICE = {
    Status.INFEASIBLE: "Those with large multipliers conflict. If none should, start elsewhere.",
    Status.MAX_ITERATIONS: "Raise maxiter, rescale the variables, or pass a larger memory.",
    Status.MAX_EVALUATIONS: "Raise maxfev.",
    Status.NOT_FINITE: "Evaluate fun, any constraints and their gradients at x0 to see which.",
    Status.UNBOUNDED: "Check its sign, or pass bounds.",
    Status.STOPPED: "To go on, start again from x.",
    Status.FTOL_REACHED: "To be sure of the minimum, leave ftol out.",
    Status.XTOL_REACHED: "To be sure of the minimum, leave xtol out.",
}
_CAUSES = {
    Cause.UNKNOWN: "Check the gradient against finite differences, and look for a kink or noise.",
    Cause.GRADIENT: (
        "The value rises where the gradient says that it falls. Check the gradient against "
        "finite differences."
    ),
    Cause.NOISE: (
        "The value jumps between points that all but coincide, so it is noisy or has a step. "
        "Compute it more exactly, or pass an ftol above the noise; at the edge of a domain, bounds."
    ),
    Cause.KINK: (
        "The slope jumps here, so the function has a kink, which may or may not be its minimum. "
        "Smooth it, or put a bound there."
    ),
    Cause.EDGE: "The function is not finite just beyond x. If its domain ends there, pass bounds.",
    Cause.POLE: "The function plunges here, as at a pole. Pass bounds that keep x away from it.",
}
_WITHOUT_FIGURES = Status.RUNNING, Status.NOT_FINITE, Status.INVALID_BOUNDS, Status.OFF_MANIFOLD


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Report:
    """What a message needs besides the status."""

    # The gradient's norm, the predicted decrease, the noise, the `Cause` and the metric's extent.
    # None is static, so that results of different methods still have one structure.
    figures: Array
    undetermined: list[Array]  # for the solver's arrays, the variables that the value does not fix
    groups: tuple[tuple[packing.Slot, ...], ...] = static(())  # the leaves of `x` in each


def describe(
    status: Any,
    success: Any,
    x: Tree,
    g: Tree,
    violation: Any,
    report: Report | None,
    precision: str,
) -> str:
    """For a batch, lanes that ended alike are counted, and their largest figures given."""
    status, success, report = np.asarray(status), np.ravel(success), jax.device_get(report)
    lanes = status.size
    figures = np.zeros((lanes, 5)) if report is None else np.reshape(report.figures, (lanes, 5))
    undetermined = {} if report is None else _undetermined_leaves(x, report, lanes)
    has_undetermined = np.zeros(lanes, bool)
    for marks in undetermined.values():
        has_undetermined |= marks.reshape(lanes, -1).any(axis=1)

    groups = collections.defaultdict(list)
    for lane, code in enumerate(status.flat):
        cause = Cause.UNKNOWN if success[lane] else Cause(int(figures[lane, 3]))
        groups[Status(int(code)), cause, bool(success[lane]), has_undetermined[lane]].append(lane)

    def paragraph(code: Status, cause: Cause, succeeded: bool, own: list[int]) -> str:
        names = _names(
            {path: np.asarray(marks[own].any(axis=0)) for path, marks in undetermined.items()}
        )
        headline, *advice = _sentences(code, cause, succeeded, names, precision)
        if code == Status.LINE_SEARCH_FAILED and cause not in (Cause.EDGE, Cause.PLATEAU):
            advice += _suspect(x, g, lanes, own[0])
        count = [f"[{len(own)} of {lanes}]"] if status.ndim else []
        known = report is not None and code not in _WITHOUT_FIGURES
        numbers = [_figures(figures[own].max(axis=0), batch=len(own) > 1)] if known else []
        if known and violation is not None:
            numbers.append(f"Violation {np.ravel(violation)[own].max():.2g}.")
        return " ".join([*count, headline, *numbers, *advice])

    return "\n".join(
        paragraph(code, cause, succeeded, own)
        for (code, cause, succeeded, _), own in sorted(groups.items())
    )


def _sentences(
    status: Status, cause: Cause, success: bool, names: str, precision: str
) -> list[str]:
    if cause == Cause.PLATEAU:
        return [
            f"This may not be a minimum: the value is on a plateau in {names or 'some variables'}.",
            "Start nearer, or pass max_step or bounds.",
        ]
    if status == Status.UNBOUNDED and names:
        return [
            f"There is no minimum: the value levels off as {names} run off.",
            "Add a penalty on them, or bounds. In a classifier, the classes are separable.",
        ]
    sentences = [_HEADLINES[status], *([_ADVICE[status]] if status in _ADVICE else [])]
    if status == Status.LINE_SEARCH_FAILED:
        sentences.append(_CAUSES[cause])
    elif names:
        sentences.append(
            f"The value does not determine {names}: it is flat along them, or they are running "
            "off. To fix them, add a penalty or bounds."
        )
    if status == Status.WORKING_PRECISION and not success:
        sentences.append("The gradient is still above gtol: raise that, or leave it out.")
    rounded = status == Status.WORKING_PRECISION
    rounded |= status == Status.LINE_SEARCH_FAILED and cause != Cause.EDGE
    if rounded and precision != "float64":
        sentences.append(
            f"{precision} limits the accuracy: for 64 bits, start with "
            "jax.config.update('jax_enable_x64', True) and pass a float64 x0."
        )
    return sentences


def _suspect(x: Tree, g: Tree, lanes: int, lane: int) -> list[str]:
    """A large variable with most of the slope may have run off to where the function breaks."""
    arrays, found = dict(jax.tree.leaves_with_path(x)), []
    for path, slopes in jax.tree.leaves_with_path(g):
        if jnp.issubdtype(slopes.dtype, jnp.inexact) and slopes.size:
            shape = slopes.shape if lanes == 1 else ()
            sizes, slopes = (np.abs(a).reshape(lanes, -1)[lane] for a in (arrays[path], slopes))
            leverage = sizes.astype(float) * slopes.astype(float)
            i = leverage.argmax()
            index = str([int(k) for k in np.unravel_index(i, shape)]) if shape else ""
            name = f"x{jax.tree_util.keystr(path)}{index}"
            found.append((leverage[i], leverage.sum(), name, float(sizes[i])))
    leverage, _, name, size = max(found, default=(0, 0, "", 0))
    if size < _LARGE or leverage < sum(total for _, total, _, _ in found) / 2:
        return []
    return [
        f"Most of the slope is along {name}, whose size is {size:.3g}. If it has run off to where "
        "rounding breaks the function, pass bounds or max_step."
    ]


def _figures(figures: np.ndarray, batch: bool) -> str:
    gradient, decrease, noise, *_ = figures
    text = f"radient {gradient:.2g}, predicted decrease {decrease:.2g}, noise {noise:.2g}."
    return ("At most: g" if batch else "G") + text


def _undetermined_leaves(x: Tree, report: Report, lanes: int) -> dict[str, np.ndarray]:
    """By the path of each leaf that has any, its marks in each lane."""
    found = {}
    for group, marks in zip(report.groups, report.undetermined, strict=False):
        if marks.any():
            paths = [path for path, _ in jax.tree.leaves_with_path(x)]
            ends = packing.ends(tuple(slot.shape for slot in group))
            pieces = np.split(marks.reshape(lanes, -1), ends[:-1], axis=1)
            for slot, piece in zip(group, pieces, strict=True):
                path = "x" + jax.tree_util.keystr(paths[slot.position])
                found[path] = piece.reshape(lanes, *slot.shape)
    return found


def _names(leaves: dict[str, np.ndarray]) -> str:
    names, count = [], 0
    for path, marks in leaves.items():
        indices = np.argwhere(marks)
        whole = marks.size > 0 and marks.all()
        names += [path] if whole else [f"{path}{index.tolist()}" for index in indices[:_MOST_NAMED]]
        count += 1 if whole else len(indices)
    more = f" and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
