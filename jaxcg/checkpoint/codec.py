"""Between the solver's own state and format 1. Between searches, each undoes the other.

Format 1 has no place for a few of the solver's numbers, so they borrow places that are not in use:

| The solver's | Stored as |
| --- | --- |
| `estimate.abandoned` | A `drift` of −1 |
| `estimate.worst_misfit` | `search.origin.step`, which is otherwise 0 |
| The test's `gain` | `watch.size` |
| The test's `fruitless` and `cause` | Bits of `watch.failures` |
| The diagonal's `tenure` | Bits of `learnt` |
"""

import jax.numpy as jnp

from jaxcg.checkpoint import layout
from jaxcg.metrics.base import Memory
from jaxcg.metrics.bfgs import Matrix
from jaxcg.metrics.diagonal import Scales, Tenure
from jaxcg.metrics.lbfgs import Ring
from jaxcg.solver.direction import DirectionSummary, SearchDirection
from jaxcg.solver.state import Control, Estimate, Progress, SolverState
from jaxcg.solver.status import Status
from jaxcg.solver.termination.record import Record

_AGE, _CHANGE, _WARY = 2**24 - 1, 2**25, 2**29  # a mask, a unit and a flag
_FRUITLESS, _CAUSE = 2**8, 2**16  # units


def encode(state: SolverState) -> layout.State:
    direction, control = encode_direction(state.direction), _encode_control(state.control)
    return layout.State(state.x, state.g, state.aux, direction, control, state.history)


def decode(state: layout.State) -> SolverState:
    direction, control = decode_direction(state.direction), _decode_control(state.control)
    return SolverState(state.x, state.jac, state.aux, direction, control, state.history)


def encode_direction(direction: SearchDirection) -> layout.Direction:
    d, summary, memory = direction
    return layout.Direction(d, layout.Heading(*summary), _encode_memory(memory))


def decode_direction(direction: layout.Direction) -> SearchDirection:
    d, heading, memory = direction
    return SearchDirection(d, DirectionSummary(*heading), _decode_memory(memory))


def _encode_memory(memory: Memory) -> Memory:
    match memory:
        case Matrix():
            return layout.Dense(*memory)
        case Ring():
            return layout.Pairs(*memory)
        case Scales(weights, ss, yy, Tenure(age, changes, wary)):
            learnt = jnp.minimum(age, _AGE) + _CHANGE * changes + _WARY * wary.astype(age.dtype)
            return layout.Diagonal(weights, ss, yy, learnt)
    return memory


def _decode_memory(memory: Memory) -> Memory:
    match memory:
        case layout.Dense():
            return Matrix(*memory)
        case layout.Pairs():
            return Ring(*memory)
        case layout.Diagonal(weights, ss, yy, learnt):
            tenure = Tenure(learnt & _AGE, learnt % _WARY // _CHANGE, learnt >= _WARY)
            return Scales(weights, ss, yy, tenure)
    return memory


def _encode_control(control: Control) -> layout.Control:
    search, estimate, test = control.search, control.estimate, control.test
    search = search._replace(origin=search.origin._replace(step=estimate.worst_misfit))
    counts = control.progress.failures + _FRUITLESS * test.fruitless + _CAUSE * test.cause
    watch = layout.Watch(
        threshold=test.threshold,
        passed=test.passed,
        peak_magnitude=test.peak_magnitude,
        size=test.gain,
        start_size=test.start_size,
        probing=control.after_check,
        **control.progress._replace(failures=counts)._asdict(),
    )
    return layout.Control(
        value=control.value,
        nit=control.nit,
        nfev=control.nfev,
        njev=control.njev,
        status=control.status,
        phase=control.phase,
        drift=jnp.where(estimate.abandoned, -1, estimate.drift),
        search=search,
        watch=watch,
    )


def _decode_control(control: layout.Control) -> Control:
    search, drift, watch = control.search, control.drift, control.watch
    counts, watch = watch.failures, watch._replace(failures=watch.failures % _FRUITLESS)
    test = Record(
        threshold=watch.threshold,
        passed=watch.passed,
        peak_magnitude=watch.peak_magnitude,
        start_size=watch.start_size,
        gain=watch.size,
        fruitless=counts % _CAUSE // _FRUITLESS,
        cause=counts // _CAUSE,
        jump=jnp.zeros_like(drift),
        steepness=jnp.zeros_like(drift),
        met=jnp.full_like(counts, int(Status.RUNNING)),
    )
    return Control(
        value=control.value,
        nit=control.nit,
        nfev=control.nfev,
        njev=control.njev,
        status=control.status,
        phase=control.phase,
        search=search._replace(origin=search.origin._replace(step=jnp.zeros_like(search.step))),
        after_check=watch.probing,
        progress=Progress(*(getattr(watch, name) for name in Progress._fields)),
        estimate=Estimate(jnp.maximum(drift, 0), drift < 0, worst_misfit=search.origin.step),
        test=test,
    )
