"""The Python driver: a solve whose compiled parts do not depend on the user's functions.

After an edit only those functions compile. Python costs each pass some time, so once that has added
up to what a compile takes, the same parts and functions are compiled into one loop.
"""

import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Hashable
from concurrent import futures
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._checks import is_traced
from jaxcg._control import Tree, first
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.platform import on_cpu
from jaxcg._xla.staging import Detachable, Staged, holds_refs
from jaxcg.loop import Loop
from jaxcg.loop.interpreter import (
    Inlined,
    InPython,
    Program,
    Question,
    Values,
    compiling,
    program_of,
)

LoopOf: TypeAlias = Callable[[Tree], Loop]

_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
_ENDED, _STEPPING, _WAITING = range(3)
_SOLVERS_KEPT = 64

# Measured on two cores: what Python adds to a question, what its arrays then cost to allocate, and
# what the loop takes to compile.
_SECONDS_PER_QUESTION, _SECONDS_PER_BYTE, _SECONDS_TO_FUSE = 2e-4, 1e-9, 2.0
MOST_RUNS_IN_PYTHON = 32  # however short; what has run this often is likely to run on
# A compiled loop cannot be interrupted, so it runs in bursts of about this long.
_BURST_SECONDS, _FIRST_BURST = 0.2, 256


def can_drive(inputs: Tree) -> bool:
    """Whether the call is eager, with all its arrays on the default device, which is a CPU."""
    if is_traced(inputs) or holds_refs(inputs) or not on_cpu():
        return False
    # These settings are about the user's own calls, and would trip over the solver's inner ones.
    if any(getattr(jax.config, name) for name in _DEBUGGING):
        return False
    here = epoch()
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array))
    return (
        not is_traced(here)
        and here.sharding == jax.sharding.make_single_device_sharding(next(iter(here.devices())))
        and all(array.sharding == here.sharding for array in arrays)
    )


def solve(loop_of: LoopOf, inputs: Tree) -> Tree:
    stepper = Stepper(loop_of, inputs)
    while stepper.is_stepping or stepper.is_waiting:
        stepper.descend()
        if stepper.is_waiting:
            stepper.review()
    return stepper.finish()


class Stepper:
    """One solve of `loop_of(inputs)`. All but the user's functions runs in `mode`."""

    def __init__(
        self, loop_of: LoopOf, inputs: Tree, mode: Callable[[], Any] = contextlib.nullcontext
    ) -> None:
        self._loop_of, self._inputs, self._mode = loop_of, inputs, mode
        self._descent, self._review = _Call(loop_of, inputs, mode), None
        self._state: Values = []
        self._take(self._descent.run(_start, []))

    @property
    def is_stepping(self) -> bool:
        return self._next == _STEPPING

    @property
    def is_waiting(self) -> bool:
        return self._next == _WAITING

    @property
    def state(self) -> Tree:
        """The next step overwrites its arrays."""
        return self._descent.solver.structure.unflatten(self._state)

    @state.setter
    def state(self, state: Tree) -> None:
        self._state = jax.tree.leaves(state)

    def step(self) -> None:
        self._take(self._descent.run(_step, self._state))

    def descend(self) -> None:
        call, passes = self._descent, _FIRST_BURST
        call.use.runs += 1
        while self.is_stepping and not call.is_worth_fusing:
            self.step()
        while self.is_stepping:
            began = time.monotonic()
            self._take(call.run_fused(_step, self._state, passes))
            speed = passes / (time.monotonic() - began + 1e-9)
            passes = int(np.clip(speed * _BURST_SECONDS, 1, 2**30))

    def review(self) -> None:
        if self._review is None:
            whole = self._loop_of(self._inputs).for_review(self._inputs)
            self._review = _Call(self._loop_of, whole, self._mode, self._descent.solver)
        call = self._review
        call.use.runs += 1
        if call.is_worth_fusing:
            self._take(call.run_fused(_review, self._state, 1))
        else:
            self._take(call.run(_review, self._state))

    def finish(self) -> Tree:
        leaves = self._descent.run(_finish, self._state)
        # No compile outlasts the call, not even that of a branch which this solve did not take.
        for call in filter(None, (self._descent, self._review)):
            while call.solver.compiles:
                call.solver.compiles.pop().result()
        with self._mode():  # a constant of the program is a NumPy array
            leaves = [a if isinstance(a, Array) else jnp.asarray(a) for a in leaves]
        return self._descent.solver.program(_finish)[1].unflatten(leaves)

    def _take(self, outputs: Values) -> None:
        """The next step may overwrite the state, so no array of it may serve anything else."""
        self._next, *self._state = np.asarray(outputs[0]).item(), *outputs[1:]
        taken = set(self._descent.input_ids)
        for i in self._descent.solver.arrays:
            if id(self._state[i]) in taken:
                with self._mode():
                    self._state[i] = jax.device_put(self._state[i], may_alias=False)
            taken.add(id(self._state[i]))


def _start(loop: Loop, inputs: Tree) -> Tree:
    return _with_next(loop, loop.start(inputs))


def _step(loop: Loop, inputs: Tree, state: Tree) -> Tree:
    return _with_next(loop, loop.step(inputs, state))


def _review(loop: Loop, inputs: Tree, state: Tree) -> Tree:
    return _with_next(loop, loop.review(inputs, state))


def _finish(loop: Loop, inputs: Tree, state: Tree) -> Tree:
    return loop.finish(inputs, state)


def _with_next(loop: Loop, state: Tree) -> tuple[Array, Tree]:
    cases = (loop.is_stepping(state), _STEPPING), (loop.is_waiting(state), _WAITING)
    return first(*cases, default=jnp.int32(_ENDED)), state


class _Solver:
    """The programs of one loop, for inputs of one structure and type."""

    def __init__(self, loop_of: LoopOf, inputs: Tree, descent: "_Solver | None") -> None:
        self._loop_of, self._inputs = loop_of, inputs
        self._programs: dict[Any, tuple[Program, Any]] = {}
        self.compiles: list[futures.Future] = []
        self.state = self._add(_start)[1] if descent is None else descent.state
        for half in (_step, _finish) if descent is None else (_review,):
            self._add(half, self.state)
        leaves, self.structure = jax.tree.flatten(self.state)
        self.arrays = [i for i, leaf in enumerate(leaves) if leaf.ndim]

    def program(self, half: Callable[..., Tree]) -> tuple[Program, Any]:
        """And the structure of its output."""
        return self._programs[half]

    def _add(self, half: Callable[..., Tree], *state: Tree) -> Tree:
        traced, output = jax.make_jaxpr(
            lambda inputs, *state: half(self._loop_of(inputs), inputs, *state), return_shape=True
        )(self._inputs, *state)
        donated = len(jax.tree.leaves(state)) if half is _step else 0
        program, compiles = program_of(traced, donated)
        self._programs[half] = program, jax.tree.structure(output)
        self.compiles += compiles
        return output


@functools.lru_cache(maxsize=_SOLVERS_KEPT)
def _solver(
    loop_of: LoopOf, structure: Any, types: tuple[Any, ...], descent: _Solver | None, _epoch: int
) -> _Solver:
    return _Solver(loop_of, structure.unflatten(types), descent)


@dataclasses.dataclass
class _Use:
    """What one solver has done for one set of functions."""

    runs: int = 0
    seconds: float = 0.0  # by estimate, which Python has added
    fused: Callable[..., Values] | None = None


@functools.lru_cache(maxsize=_SOLVERS_KEPT)
def _use(_solver: _Solver, _functions: Hashable) -> _Use:
    return _Use()


class _Call:
    """A solver with its inputs, and the user's functions to answer it."""

    def __init__(
        self, loop_of: LoopOf, inputs: Tree, mode: Callable[[], Any], descent: _Solver | None = None
    ) -> None:
        self._functions: list[Detachable] = []

        def detached(node: Any) -> Any:
            if not _is_detachable(node):
                return node
            self._functions.append(node)
            return Question.of(len(self._functions) - 1, node.output)

        self._leaves, structure = jax.tree.flatten(
            jax.tree.map(detached, inputs, is_leaf=_is_detachable)
        )
        with mode():
            era, types = int(np.asarray(epoch())), tuple(map(jax.typeof, self._leaves))
            answers = [self._counted(function, era) for function in self._functions]
            self.solver = _solver(loop_of, structure, types, descent, era)
        self._can_fuse = all(isinstance(function, Staged) for function in self._functions)
        self.use = _use(self.solver, self._can_fuse and jax.tree.structure(self._functions))
        self._way = InPython(answers, mode)
        self.input_ids = set(map(id, self._leaves))

    @property
    def is_worth_fusing(self) -> bool:
        use = self.use
        return self._can_fuse and (use.runs > MOST_RUNS_IN_PYTHON or use.seconds > _SECONDS_TO_FUSE)

    def run(self, half: Callable[..., Tree], state: Values) -> Values:
        return self.solver.program(half)[0](self._way, [*self._leaves, *state])

    def run_fused(self, half: Callable[..., Tree], state: Values, most: int) -> Values:
        """At least once, and at most this often while the solve is stepping."""
        if self.use.fused is None:
            fused = functools.partial(_jaxcg_loop, self.solver.program(half)[0], half is _step)
            self.use.fused = jax.jit(fused, donate_argnums=2)
        # Several scalars may be one buffer, which cannot be donated twice.
        arrays = {i: state[i] for i in self.solver.arrays}
        scalars = {i: leaf for i, leaf in enumerate(state) if i not in arrays}
        return self.use.fused(self._functions, self._leaves, arrays, scalars, np.int32(most))

    def _counted(self, function: Detachable, era: int) -> Callable[..., Tree]:
        if not isinstance(function, Staged):
            return function.on_host()
        size = sum(t.size * t.dtype.itemsize for t in jax.tree.leaves(function.output))
        seconds = _SECONDS_PER_QUESTION + _SECONDS_PER_BYTE * size
        types = (*map(jax.typeof, function.constants), *function.arguments)
        compiled, constants = _function(function.program, types, era), []

        def answer(*args: Tree) -> Tree:
            constants[:] = constants or jax.device_put(function.constants)
            self.use.seconds += seconds
            leaves = jax.tree.leaves(args)
            # With its inputs ready, a host call in the function runs on this thread, in its mode.
            for leaf in leaves:
                if isinstance(leaf, Array):
                    leaf.block_until_ready()
            return compiled.result()(*constants, *leaves)

        return answer


@functools.lru_cache(maxsize=_SOLVERS_KEPT)
def _function(program: Keyed, types: tuple[Any, ...], _epoch: int) -> futures.Future:
    def jaxcg_function(*leaves: Array) -> Tree:
        return Staged(list(leaves), program)()

    return compiling(jaxcg_function, types)


def _jaxcg_loop(
    program: Program,
    repeats: bool,
    functions: Any,
    inputs: Values,
    arrays: dict[int, Array],
    scalars: dict[int, Array],
    most: Array,
) -> Values:
    state = [leaf for _, leaf in sorted((arrays | scalars).items())]

    def once(count: Array, state: Values) -> Values:
        return program(Inlined(functions, count < most), [*inputs, *state])

    if not repeats:
        return once(jnp.int32(0), state)
    return lax.while_loop(
        lambda at: (at[0] < most) & (at[1][0] == _STEPPING),
        lambda at: (at[0] + 1, once(at[0], at[1][1:])),
        (jnp.int32(0), [jnp.int32(_STEPPING), *state]),
    )[1]


def _is_detachable(node: Any) -> bool:
    return isinstance(node, Detachable) and node.is_detachable


_epochs = itertools.count()


@jax.jit
def epoch() -> Any:
    """A new number whenever JAX would trace anew: under other settings, or with cleared caches."""
    return np.int32(next(_epochs))
