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
from jaxcg.solver.state import Control, Phase
from jaxcg.solver.status import Status
from jaxcg.solver.trial import Trial

# Of the slope at the origin: the curvature condition, with Nocedal and Wright's loose c2.
_BREAKPOINT_SLOPE = 0.9


class Decision(NamedTuple):
    moves: Array  # whether the trial, or a jump from it, becomes the iterate
    goes_back: Array  # whether it shows that the iterate is lost
    blocked: Array  # whether the edge of the domain cut its search short
    ratio: Array  # this and the next are the jump's
    error: Array
    direction: DirectionSummary  # along which the step was taken
    step: StepSummary
    last: LastStep  # what the next search's first trial goes by
    control: Control  # for the next pass; after a move, `aim` completes it


def initial(policy: Policy, valid: Array | bool, entered: Array | bool) -> Control:
    """The first pass adopts a step of zero, so the loop evaluates the start as well."""
    dtype = policy.n.dtype
    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    at_start = jnp.where(entered, jnp.int32(Status.RUNNING), jnp.int32(Status.OFF_MANIFOLD))
    return Control(
        value=zero + jnp.inf,
        nit=count,
        nfev=count,
        njev=count,
        nhev=count,
        status=jnp.where(valid, at_start, jnp.int32(Status.INVALID_BOUNDS)),
        phase=jnp.int32(Phase.ADOPT),
        search=searches.begin(zero, zero, zero, zero, zero, count),
        after_certifier=jnp.asarray(False),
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

    step = _summary(before, after, jump, policy.n)
    searched = before.is_in(Phase.SEARCH) & ~before.after_certifier
    return Decision(
        moves=moves & active,
        goes_back=active & lost,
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
    aimed = policy.interpolation.rechecked(aimed, decision.error, new.gg, decision.direction.gg)
    return select(decision.moves, aimed, control)


def _stay(policy: Policy, control: Control, trial: Trial) -> tuple[Array, Control]:
    """Whether the search takes the trial; and the control if the iterate stays where it is."""
    overrule = functools.partial(_overrule, policy, control, trial)
    taken, phase, search = searching.judge(
        policy.line_search, control.phase, control.search, trial, overrule
    )
    return taken, control._replace(phase=phase, search=search)


def _overrule(policy: Policy, control: Control, trial: Trial, judged: Search) -> Search:
    """The cases in which the solver ends a search that would go on."""
    search = control.search
    best = (judged.best_step == search.step) & trial.has_gradient
    # At a breakpoint the slope may jump over the range that the search wants.
    wanted = (
        best & trial.is_past_breakpoint & (trial.slope >= _BREAKPOINT_SLOPE * search.origin.slope)
    )
    wanted |= best & ~policy.limits.has_evaluations(control, 1)
    wanted |= trial.meets_threshold & policy.line_search._settles_for(search, trial.value)
    judged = policy.interpolation.cut_short(control, judged)
    return searches.end(judged, wanted & trial.is_finite, Outcome.ACCEPTED, search.step)


def _arrive(policy: Policy, control: Control, jump: Jump) -> Control:
    """The control at a new iterate, from which comes a search, the certifier or nothing."""
    trial, interpolated = jump.trial, jump.ratio != 1
    records = progress.after_move(
        control, trial, policy.n, policy.precision, policy.termination.pace
    )
    assessment = policy.termination.at_iterate(control, trial, policy.n, records)
    status = progress.status(control, trial, policy.n, records, assessment.status)
    ends = status != int(Status.RUNNING)
    certifies = assessment.certifies & ~ends
    # An interpolated point is evaluated before anything is concluded from it.
    doubtful = interpolated & (certifies | ends)

    highest = jnp.where(interpolated, control.value, trial.value)
    control = control._replace(
        value=trial.value,
        nit=control.nit + jnp.int32(control.search.step > 0),
        status=jnp.where(doubtful, control.status, status),
        phase=first((doubtful, Phase.ADOPT), (certifies, Phase.CERTIFY), default=int(Phase.SEARCH)),
        after_certifier=jnp.asarray(False),
        progress=records,
        estimate=jump.estimate,
        test=assessment.test,
    )
    zero = jnp.zeros_like(highest)
    search = progress.new_search(policy.precision, control, trial.slope, zero, highest)
    return control._replace(search=search)


def _summary(before: Control, after: Control, jump: Jump, n: Array) -> StepSummary:
    adopted = before.is_in(Phase.ADOPT)
    # A search from interpolated values may fail through no fault of the metric. If the certifier
    # comes next, the metric is kept until that has used it.
    discredited = adopted & ~before.interpolated
    discredited |= before.after_certifier & (before.progress.failures > 0)
    return StepSummary(
        step=jump.ratio * before.search.step,
        slope=jump.trial.slope,
        scale=vectors.safe_scale(jump.trial.g_sum / n),
        restart=adopted | before.after_certifier | jump.trial.is_past_breakpoint | jump.stale,
        reset=discredited & ~after.is_in(Phase.CERTIFY),
    )
