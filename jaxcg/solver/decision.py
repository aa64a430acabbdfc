"""The solver's decisions, all on scalars: what to do with a trial, and what to evaluate next."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, like, select
from jaxcg._xla.kernels import one_kernel
from jaxcg.line_search import base as searches
from jaxcg.line_search.base import Outcome, Search
from jaxcg.line_search.first_trial import LastStep, first_trial
from jaxcg.solver import interpolation, progress, searching
from jaxcg.solver.direction import DirectionSummary, StepSummary
from jaxcg.solver.interpolation import Jump
from jaxcg.solver.method import Policy
from jaxcg.solver.precision import epsilon, noise_at
from jaxcg.solver.result import Status
from jaxcg.solver.state import Control, Phase
from jaxcg.solver.trial import Trial

_CORNER_SLOPE = 0.9  # of the origin's: the curvature condition with Nocedal and Wright's loose c2
_ABOVE_START = 32  # how many ε above the start a value may be accepted


class Decision(NamedTuple):
    moves: Array  # whether the trial, or a jump from it, becomes the iterate
    goes_back: Array  # whether it shows that the iterate is lost
    checks: Array  # whether the termination test is to name the next direction
    blocked: Array  # whether the edge of the domain cut its search short
    ratio: Array  # this and the next are the jump's
    error: Array
    direction: DirectionSummary  # along which the step was taken
    step: StepSummary
    last: LastStep  # what the next search's first trial goes by
    control: Control  # for the next pass; after a move, `aim` completes it


def initial(policy: Policy, valid: Array | bool) -> Control:
    """The first pass adopts a step of zero, so the loop evaluates the start as well."""
    dtype = policy.n.dtype
    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    return Control(
        value=zero + jnp.inf,
        nit=count,
        nfev=count,
        njev=count,
        status=jnp.where(valid, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_BOUNDS)),
        phase=jnp.int32(Phase.ADOPT),
        search=searches.begin(zero, zero, zero, zero, zero, count),
        after_check=jnp.asarray(False),
        progress=progress.initial(dtype),
        estimate=interpolation.initial(dtype),
        test=policy.termination.init(dtype),
    )


@one_kernel
def decide(
    policy: Policy,
    before: Control,
    direction: DirectionSummary,
    trial: Trial,
    active: Array,
) -> Decision:
    """Work out both futures, at this iterate and at the next, and choose one."""
    control = before._replace(
        nfev=before.nfev + 1, njev=before.njev + jnp.int32(trial.has_gradient)
    )
    control, lost = policy.interpolation.review(control, trial)
    taken, stayed = _stay(policy, control, trial)
    jump = policy.interpolation.jump(policy.limits, control, trial, direction.age)
    moves = (taken & jnp.logical_not(lost)) | (jump.ratio != 1)
    after = like(select(moves, _arrive(policy, control, jump), stayed), control)
    after = select(active, policy.limits.apply(after), before)

    step = _summary(before, jump, policy.n)
    searched = before.is_in(Phase.SEARCH) & ~before.after_check
    return Decision(
        moves=moves & active,
        goes_back=active & lost,
        checks=active & after.running & after.is_in(Phase.CHECK),
        blocked=searched & searches.has_met_edge(before.search),
        ratio=jump.ratio,
        error=jump.error,
        direction=direction,
        step=step,
        last=LastStep.along(direction.line, jnp.where(searched, step.step, 0), step.slope),
        control=after,
    )


@one_kernel
def aim(policy: Policy, decision: Decision, new: DirectionSummary) -> Control:
    """After a move, aim the next search along the new direction."""
    control = decision.control
    step = first_trial(policy.line_search.first_trial, new.line, decision.last)
    step = jnp.where(control.is_in(Phase.SEARCH), step, control.search.step)
    aimed = control._replace(search=searches.aimed(control.search, new.line.slope, step))
    aimed = policy.interpolation.doubted(aimed, decision.error, new.gg, decision.direction.gg)
    return select(decision.moves, aimed, control)


def _stay(policy: Policy, control: Control, trial: Trial) -> tuple[Array, Control]:
    """Whether the search takes the trial; and the control if the iterate stays where it is."""
    overrule = functools.partial(_overrule, policy, control, trial)
    taken, phase, search = searching.judge(
        policy.line_search, control.phase, control.search, trial, overrule
    )
    checked = like(_go_on_checking(policy, control, trial), control)
    searched = control._replace(phase=phase, search=search)
    return taken, select(control.is_in(Phase.CHECK), checked, searched)


def _overrule(policy: Policy, control: Control, trial: Trial, judged: Search) -> Search:
    """The cases in which the solver ends a search that would go on."""
    search = control.search
    best = (judged.best_step == search.step) & trial.has_gradient
    # At a corner the slope may jump over the range that the search wants.
    wanted = best & trial.is_past_corner & (trial.slope >= _CORNER_SLOPE * search.origin.slope)
    wanted |= best & ~policy.limits.has_evaluations(control, 1)
    wanted |= trial.meets_threshold & policy.line_search._settles_for(search, trial.value)
    judged = policy.interpolation.cut_short(control, judged)
    return searches.end(judged, wanted & trial.is_finite, Outcome.ACCEPTED, search.step)


def _go_on_checking(policy: Policy, control: Control, trial: Trial) -> Control:
    finding = policy.termination.at_check(control, trial, policy.n)
    idle = jnp.where(finding.resumes, 0, control.progress.idle)
    return control._replace(
        status=finding.status,
        phase=jnp.where(finding.resumes, int(Phase.SEARCH), control.phase),
        search=_new_search(policy, control, trial.slope, finding.step, control.value),
        after_check=finding.resumes,
        progress=control.progress._replace(idle=idle),
        test=finding.test,
    )


def _arrive(policy: Policy, control: Control, jump: Jump) -> Control:
    """The control at a new iterate, from which comes a search, a check or nothing."""
    trial, interpolated = jump.trial, jump.ratio != 1
    records = progress.after_move(control, trial, policy.n, policy.precision)
    verdict = policy.termination.at_iterate(control, trial, policy.n, records)
    status = progress.status(control, trial, policy.n, records, verdict.converged)
    ends = status != int(Status.RUNNING)
    checks = verdict.checks & ~ends
    # An interpolated point is evaluated before anything is concluded from it.
    doubtful = interpolated & (checks | ends)

    highest = jnp.where(interpolated, control.value, trial.value)
    control = control._replace(
        value=trial.value,
        nit=control.nit + jnp.int32(control.search.step > 0),
        status=jnp.where(doubtful, control.status, status),
        phase=first((doubtful, Phase.ADOPT), (checks, Phase.CHECK), default=int(Phase.SEARCH)),
        after_check=jnp.asarray(False),
        progress=records,
        estimate=jump.estimate,
        test=verdict.test,
    )
    step = control.is_in(Phase.CHECK).astype(highest.dtype)
    return control._replace(search=_new_search(policy, control, trial.slope, step, highest))


def _summary(before: Control, jump: Jump, n: Array) -> StepSummary:
    adopted = before.is_in(Phase.ADOPT)
    return StepSummary(
        step=jump.ratio * before.search.step,
        slope=jump.trial.slope,
        scale=vectors.safe_scale(jump.trial.g_sum / n),
        restart=adopted | before.after_check | jump.trial.is_past_corner | jump.stale,
        # A search from interpolated values may fail through no fault of the metric.
        reset=adopted & ~before.interpolated,
    )


def _new_search(
    policy: Policy, control: Control, slope: Array, step: Array, highest: Array
) -> Search:
    """From the iterate, whose value is an estimate if `highest` is above it."""
    value, start = control.value, control.progress.start_value
    noise = noise_at(policy.precision, value, control.progress.noise)
    above_start = start + _ABOVE_START * epsilon(policy.precision) * jnp.abs(start)
    ceiling = jnp.minimum(highest + noise, above_start)
    return searches.begin(value, slope, step, noise, ceiling, seed=control.nit)
