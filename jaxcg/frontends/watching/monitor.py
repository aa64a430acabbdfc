"""A user's callback and the progress bar, as the loop's watcher.

Threads and nested solves share compiled loops, so a loop takes a ticket as an input and hands it to
the host, which finds by it the call that is waiting.
"""

import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxcg._control import lane_max, like
from jaxcg._xla.fingerprint import Keyed
from jaxcg._xla.staging import Detachable
from jaxcg.frontends.inputs.variables import Variables
from jaxcg.frontends.watching import words
from jaxcg.frontends.watching.interrupts import Relay
from jaxcg.frontends.watching.progress import Bar
from jaxcg.solver.result import Result
from jaxcg.solver.status import Status
from jaxcg.solver.watching import Report

_FLAG = jax.ShapeDtypeStruct((), bool)
_TICKET = jax.ShapeDtypeStruct((1,), np.int32)  # a scalar would be a literal in an enclosing trace


class _Caller(NamedTuple):
    """A call that is waiting for its loop."""

    relay: Relay
    thread: threading.Thread
    depth: int  # how many calls of that thread it is nested in


_callers: dict[int, _Caller] = {}  # by ticket; under a user's jit, the call has long returned
_bars: dict[Hashable, Bar] = {}  # that are open
_serials = itertools.count()


def _new_ticket() -> np.ndarray:
    return np.array([next(_serials) % 2**31], np.int32)


class _Host:
    """The Python side. `notify` and `draw` return whether to stop."""

    def __init__(self, callback: Callable[[Result], Any] | None, progress: bool) -> None:
        self.callback, self.progress = callback, progress
        self._x64 = jax.enable_x64.value  # the caller's; XLA may call back on another thread
        which = callback if _is_hashable(callback) else id(callback)
        self.key = Keyed(self, (which, progress, self._x64))

    def notify(self, ticket: Any, variables: Variables, result: Result, moved: Any) -> np.bool_:
        def call() -> bool:
            assert self.callback is not None
            with jax.enable_x64(self._x64):
                shown = jax.tree.map(np.asarray, words.joined(result))
                return _is_true(self.callback(words.joined(variables).restore(shown)))

        return _guarded(_callers.get(_number(ticket)), call) if moved else np.False_

    def draw(self, ticket: Any, own_bar: Any, row: tuple[Any, ...]) -> np.bool_:
        nit, value, norm, threshold, running = map(_number, words.joined(row))
        caller = _callers.get(_number(ticket))
        if own_bar is not None:
            owner = _number(own_bar)
        else:  # the chunks of a solve share a bar
            owner = self.key, caller and (caller.thread, caller.depth)

        def update() -> bool:
            if owner not in _bars:
                _bars[owner] = Bar(norm)
            _bars[owner].show(nit, value, norm, threshold)
            return False

        stop = _guarded(caller, update)
        if (stop or not running) and (bar := _bars.pop(owner, None)):
            bar.close()
        return stop


def _number(array: Any) -> Any:
    return np.asarray(array).item()


def _is_true(answer: Any) -> bool:
    """Whether a callback has returned a boolean `True`, and not merely something truthy."""
    if isinstance(answer, np.bool_ | np.ndarray | Array):
        return answer.shape == () and answer.dtype == bool and bool(answer)
    return answer is True


def _guarded(caller: _Caller | None, action: Callable[[], bool]) -> np.bool_:
    try:
        stop = (caller is not None and caller.relay.is_tripped()) or action()
    except StopIteration:
        stop = True
    except BaseException as error:
        if caller is None:
            raise
        caller.relay.errors.append(error)
        stop = True
    return np.bool_(stop)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _HostCall(Detachable):
    """A method of a `_Host`."""

    host: Keyed
    name: str

    @property
    def output(self) -> Any:
        return _FLAG

    def on_host(self) -> Callable[..., np.bool_]:
        return getattr(self.host.value, self.name)

    def __call__(self, *payload: Any) -> Array:
        return io_callback(self.on_host(), _FLAG, *words.split(payload))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Monitor:
    variables: Variables
    notify: _HostCall | None
    draw: _HostCall | None
    ticket: Any = None
    own_bar: Any = None

    @classmethod
    def of(
        cls, variables: Variables, callback: Callable[[Result], Any] | None, progress: bool
    ) -> "Monitor":
        host = _Host(callback, progress).key
        notify = None if callback is None else _HostCall(host, "notify")
        return cls(variables, notify, _HostCall(host, "draw") if progress else None)

    @property
    def needs_true_values(self) -> bool:
        return self.notify is not None

    def with_own_bar(self) -> "Monitor":
        """For a whole solve. Its bar is numbered at run time, so that this holds under jit too."""
        if self.draw is None:
            return self
        return dataclasses.replace(self, own_bar=io_callback(_new_ticket, _TICKET))

    def __call__(self, report: Report) -> Array:
        """Tell the host about an iteration; true if the solve is to stop."""
        result, no = report.result, jnp.zeros_like(report.is_new)

        def call(needed: Array, method: _HostCall, *payload: Any) -> Array:
            # A loop that runs at most once: under vmap, JAX allows no host call in a `cond`.
            def once(_: tuple[Array, Array]) -> tuple[Array, Array]:
                return jnp.asarray(False), like(method(self.ticket, *payload), no)

            return lax.while_loop(lambda carry: carry[0], once, (lane_max(needed), no))[1]

        stop = no
        if self.notify is not None:
            stop |= call(report.is_new, self.notify, self.variables, result, report.is_new)
        if self.draw is not None:
            # A batch gets one bar, for its slowest lane.
            running = (result.status == int(Status.RUNNING)) & report.is_watching & ~stop
            row = result.nit, result.fun, report.gradient_norm, report.threshold, running
            needed = report.is_watching & (report.is_new | (result.nfev == 1) | ~running)
            stop |= call(needed, self.draw, self.own_bar, tuple(map(lane_max, row)))
        return stop

    @contextlib.contextmanager
    def relaying_exceptions(self) -> Iterator["Monitor"]:
        """A monitor that stops the solve on Ctrl-C or a callback's error, which is then raised."""
        ticket, relay, thread = _new_ticket(), Relay(), threading.current_thread()
        depth = sum(caller.thread is thread for caller in _callers.copy().values())
        _callers[ticket.item()] = _Caller(relay, thread, depth)
        try:
            with relay.catching_ctrl_c():
                yield dataclasses.replace(self, ticket=ticket)
        finally:
            del _callers[ticket.item()]
        if relay.errors:
            raise relay.errors[0]


def _is_hashable(value: Any) -> bool:
    try:
        return isinstance(value, Hashable) and hash(value) is not None
    except TypeError:
        return False
