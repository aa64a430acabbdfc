"""Between the solver's own state and format 1. Each way undoes the other exactly.

Format 1 has no place for a few of the solver's numbers, so they borrow places that are not in use:

| The solver's | Stored as |
| --- | --- |
| `estimate.abandoned` | A `drift` of −1 |
| `estimate.worst_misfit` | `search.origin.step`, which is otherwise 0 |
| The probe's `round` and `first_slope` | `search.trials` and `search.high.slope`, while it runs |
| The diagonal's `tenure` | Bits of `learnt` |
"""

import jax.numpy as jnp

from jaxcg.checkpoint import layout
from jaxcg.metrics.base import Memory
from jaxcg.metrics.bfgs import Matrix
from jaxcg.metrics.diagonal import Scales, Tenure
from jaxcg.metrics.lbfgs import Ring
from jaxcg.solver.direction import DirectionSummary, SearchDirection
from jaxcg.solver.state import Control, Estimate, Phase, Progress, SolverState
from jaxcg.solver.termination.probe import Probe

_AGE, _CHANGE, _WARY = 2**24 - 1, 2**25, 2**29  # a mask, a unit and a flag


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
    search, estimate, probe = control.search, control.estimate, control.test._asdict()
    rounds, first_slope, probing = (
        probe.pop("round"),
        probe.pop("first_slope"),
        control.is_in(Phase.CHECK),
    )
    search = search._replace(
        trials=jnp.where(probing, rounds, search.trials),
        origin=search.origin._replace(step=estimate.worst_misfit),
        high=search.high._replace(slope=jnp.where(probing, first_slope, search.high.slope)),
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
        watch=layout.Watch(**probe, **control.progress._asdict(), probing=control.after_check),
    )


def _decode_control(control: layout.Control) -> Control:
    search, drift = control.search, control.drift
    probing = control.phase == int(Phase.CHECK)
    known = control.watch._asdict() | {
        "round": jnp.where(probing, search.trials, 0),
        "first_slope": search.high.slope,
    }
    return Control(
        value=control.value,
        nit=control.nit,
        nfev=control.nfev,
        njev=control.njev,
        status=control.status,
        phase=control.phase,
        search=search._replace(
            trials=jnp.where(probing, 0, search.trials),
            origin=search.origin._replace(step=jnp.zeros_like(search.step)),
        ),
        after_check=control.watch.probing,
        progress=Progress(*map(known.__getitem__, Progress._fields)),
        estimate=Estimate(jnp.maximum(drift, 0), drift < 0, worst_misfit=search.origin.step),
        test=Probe(*map(known.__getitem__, Probe._fields)),
    )
