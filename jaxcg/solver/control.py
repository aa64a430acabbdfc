"""The solver's decisions, all on scalars: what to do with a trial, and what to evaluate next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import first, like, select
from jaxcg._kernel import one_kernel
from jaxcg.line_search import base as searches
from jaxcg.line_search.base import Outcome, Search
from jaxcg.line_search.first_trial import LastStep, first_trial
from jaxcg.solver import probe, shortcut, staleness, stopping
from jaxcg.solver.direction import Heading, Landing
from jaxcg.solver.precision import noise_at
from jaxcg.solver.result import Status
from jaxcg.solver.state import Control, Criteria, Phase
from jaxcg.solver.trial import Reading


class Verdict(NamedTuple):
    """What to do with a trial.

    The rest of the pass reads its scalars from here, and so can overwrite those of the state.
    """

    moves: Array  # whether it becomes the iterate
    retreats: Array  # whether it shows that the iterate must be given up
    blocked: Array  # whether the edge of the domain cut its search short
    ratio: Array  # the step to take over the trial's step: 1 unless there is a shortcut
    error: Array  # of the slope that a shortcut gives, as a share of the origin's
    landing: Landing
    heading: Heading  # of the direction that the step took
    last: LastStep
    control: Control  # for the next pass; after a move, `follow` completes it


def initial(criteria: Criteria, valid: Array | bool) -> Control:
    """The first pass takes a step of zero, so the loop evaluates the start as well."""
    zero, count = jnp.zeros((), criteria.n.dtype), jnp.int32(0)
    return Control(
        value=zero + jnp.inf,
        nit=count,
        nfev=count,
        njev=count,
        status=jnp.where(valid, jnp.int32(Status.RUNNING), jnp.int32(Status.INVALID_BOUNDS)),
        phase=jnp.int32(Phase.TAKE),
        drift=zero,
        search=searches.begin(zero, zero, zero, zero, zero, count),
        watch=stopping.initial_watch(criteria),
    )


@one_kernel
def judge(
    criteria: Criteria, before: Control, heading: Heading, reading: Reading, active: Array
) -> Verdict:
    """Judge a trial. A lane that is not `active` is waiting for its batch, and stays as it is."""
    control = before._replace(
        nfev=before.nfev + 1, njev=before.njev + jnp.int32(reading.has_gradient)
    )
    search = _search_step(criteria, control, reading)
    stayed = _without_move(criteria, control, reading, search)

    taken = control.is_in(Phase.TAKE)
    # A step chosen by value alone may have no finite gradient; the fallback is a step of zero.
    moves = taken & (stopping.is_finite(reading) | (control.search.step == 0))
    moves |= control.is_in(Phase.SEARCH) & (search.outcome == int(Outcome.ACCEPTED))
    ratio, retreats = jnp.ones_like(control.value), jnp.asarray(False)
    misfit = shortcut.misfit(control.search, reading)
    if criteria.shortcuts:
        retreats = shortcut.is_checking(control) & shortcut.is_lost(control, reading)
        stayed = select(retreats, shortcut.given_up(stayed), stayed)
        ratio = shortcut.ratio(criteria, control, reading, misfit)
        reading = shortcut.reading_at(ratio, control, reading)
        moves = (moves & ~retreats) | (ratio != 1)
    step, moved = ratio * control.search.step, _after_move(criteria, control, reading, ratio)
    restart, error = taken | control.watch.probing | reading.bent, jnp.zeros_like(step)
    if criteria.tracks_misfit:
        worst = jnp.maximum(misfit, staleness.recall(control.search, heading))
        restart |= staleness.is_stale(control.search, step, worst)
        moved = moved._replace(search=staleness.remember(moved.search, worst))
        error = shortcut.error(control.search, ratio, misfit)
    landing = Landing(
        step=step,
        slope=reading.slope,
        scale=vectors.safe_scale(reading.g_sum / criteria.n),
        restart=restart,
        forget=taken & ~control.interpolated,
    )
    informative = control.is_in(Phase.SEARCH) & ~control.watch.probing
    last = LastStep.along(heading.line, jnp.where(informative, landing.step, 0), landing.slope)
    after = stopping.with_limits(criteria, like(select(moves, moved, stayed), control))
    control = select(active, after, before)
    moves, retreats = moves & active, retreats & active
    blocked = informative & searches.has_met_edge(before.search)
    return Verdict(moves, retreats, blocked, ratio, error, landing, heading, last, control)


def _search_step(criteria: Criteria, control: Control, reading: Reading) -> Search:
    """The line search's own step, and the cases in which the solver accepts a trial regardless."""
    search = control.search._replace(has_slope=jnp.asarray(reading.has_gradient))
    finite = stopping.is_finite(reading)
    slope = jnp.where(finite, reading.slope, jnp.nan)
    judged = searches.step(criteria.line_search, search, reading.value, slope)
    best = (judged.best_step == search.step) & reading.has_gradient
    # Past a bound the path has a corner, where the slope may jump over the range the search wants.
    wanted = best & reading.bent & (slope >= 0.9 * search.origin.slope)
    if criteria.shortcuts:
        # An interpolated origin may be too wrong for any step to meet the conditions.
        misled = (
            control.interpolated & (judged.trials >= 6) & (judged.outcome == int(Outcome.SEARCHING))
        )
        judged = searches.end(judged, misled, Outcome.FAILED, judged.best_step)
        # A small gradient is enough where values are noise, but a far plateau has one too.
        sufficient = reading.value <= search.ceiling + 1e-4 * search.step * search.origin.slope
        wanted |= reading.passed & finite & sufficient
    if criteria.maxfev is not None:
        wanted |= best & (control.nfev >= criteria.maxfev)
    return searches.end(judged, wanted, Outcome.ACCEPTED, search.step)


def _without_move(
    criteria: Criteria, control: Control, reading: Reading, search: Search
) -> Control:
    """Go on with the search or the probe, or refuse a point that is not finite."""
    # A search that ends badly names its best step, and the next pass takes it.
    ended = search.outcome != int(Outcome.SEARCHING)
    searched = control._replace(
        search=search, phase=jnp.where(ended, int(Phase.TAKE), control.phase)
    )
    probed = like(_after_probe(criteria, control, reading), control)
    stayed = select(control.is_in(Phase.PROBE), probed, searched)
    return select(control.is_in(Phase.TAKE), control.at_iterate(), stayed)


def _after_move(criteria: Criteria, control: Control, reading: Reading, ratio: Array) -> Control:
    """Adopt the trial, and choose what comes next: a search, a probe or nothing."""
    drift, interpolated = control.drift, False
    if criteria.shortcuts:
        # A shortcut that went uphill is the last.
        uphill = shortcut.is_checking(control) & (reading.value > control.search.ceiling)
        control = select(uphill, shortcut.given_up(control), control)
        drift, interpolated = shortcut.drift(control, ratio), ratio != 1
    nit = control.nit + jnp.int32(ratio * control.search.step > 0)
    watch = stopping.observe(criteria, control, reading)
    status = stopping.status_at_iterate(criteria, control, reading, watch)
    ends = status != int(Status.RUNNING)
    probes = stopping.needs_probe(criteria, watch, nit) & ~ends
    # An interpolated point is evaluated before anything is concluded from it.
    doubtful = interpolated & (probes | ends)

    highest = jnp.where(interpolated, control.value, reading.value)
    control = control._replace(
        value=reading.value,
        nit=nit,
        status=jnp.where(doubtful, control.status, status),
        phase=first((doubtful, Phase.TAKE), (probes, Phase.PROBE), default=int(Phase.SEARCH)),
        drift=drift,
        watch=watch,
    )
    step = control.is_in(Phase.PROBE).astype(ratio.dtype)
    return control._replace(search=_begin(criteria, control, reading.slope, step, highest))


@one_kernel
def follow(criteria: Criteria, verdict: Verdict, new: Heading) -> Control:
    """After a move, aim the next search along the new heading."""
    control, old = verdict.control, verdict.heading
    step = first_trial(criteria.line_search.first_trial, new.line, verdict.last)
    step = jnp.where(control.is_in(Phase.SEARCH), step, control.search.step)
    aimed = control._replace(search=searches.aimed(control.search, new.line.slope, step))
    if criteria.shortcuts:
        # An interpolated gradient that has cancelled is mostly error, more so across the line.
        least = jnp.maximum(10 * verdict.error, shortcut.least_share(criteria))
        cancelled = new.gg < least**2 * old.gg
        aimed = select(control.interpolated & cancelled, aimed.at_iterate(), aimed)
    return select(verdict.moves, aimed, control)


def _after_probe(criteria: Criteria, control: Control, reading: Reading) -> Control:
    """Go on with the probe, or end it: with the solve, or with a search along what is left."""
    cleared, rounds = probe.has_cleared(control, reading), control.search.trials + 1
    failed = ~cleared & (rounds > probe.ROUNDS)
    status = stopping.status_when_cleared(criteria, control, reading)
    step = first((rounds < probe.ROUNDS, 1), (failed, 100), default=jnp.zeros_like(control.value))
    search = _begin(criteria, control, reading.slope, step, control.value)
    search = probe.remember_first(search, control.search, reading)
    return control._replace(
        status=jnp.where(cleared, status, control.status),
        phase=jnp.where(failed, int(Phase.SEARCH), control.phase),
        search=search._replace(trials=jnp.where(failed, 0, rounds)),
        watch=select(failed, stopping.after_failed_probe(control.watch), control.watch),
    )


def _begin(
    criteria: Criteria, control: Control, slope: Array, step: Array, highest: Array
) -> Search:
    """A search from the iterate, whose value is an estimate if `highest` is above it."""
    value, start = control.value, control.watch.start_value
    noise = noise_at(criteria.precision, value, control.watch.noise)
    ceiling = jnp.minimum(highest + noise, start + 32 * criteria.eps * jnp.abs(start))
    return searches.begin(value, slope, step, noise, ceiling, seed=control.nit)
