"""The only calls from the loop to the host: a user's callback, and the progress bar."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback
from tqdm import tqdm

from jaxcg._control import lane_max, like
from jaxcg._minimize.interrupts import Relay
from jaxcg._minimize.variables import Variables
from jaxcg._staging import Keyed, static
from jaxcg.solver.result import Result, Status
from jaxcg.solver.state import Report

_FLAG = jax.ShapeDtypeStruct((), bool)

_waiting: dict[Keyed, Relay] = {}  # by host, the untraced calls now waiting for their loops


class _Host:
    """The Python side. Every method returns whether to stop."""

    def __init__(self, callback: Callable[[Result], Any] | None, progress: bool) -> None:
        self.callback, self.progress = callback, progress
        self.key = Keyed(self, (callback if _is_hashable(callback) else id(callback), progress))
        self._bar: Any = None
        self._first_norm = math.nan

    def notify(self, variables: Variables, result: Result, moved: np.ndarray) -> np.bool_:
        def call() -> bool:
            assert self.callback is not None
            answer = self.callback(variables.restore(jax.tree.map(np.asarray, result)))
            return np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and bool(answer)

        return self._guarded(call) if moved else np.False_

    def draw(
        self, nfev: Any, nit: Any, value: Any, norm: Any, threshold: Any, running: Any
    ) -> np.bool_:
        def update() -> bool:
            if self._bar is None or nfev == 1:
                self.close()
                self._bar = tqdm(total=100, bar_format="{l_bar}{bar}| [{elapsed}{postfix}]")
                self._first_norm = float(norm)
            # The bar shows the share of the gradient's decades down to the tolerance.
            with np.errstate(all="ignore"):
                share = np.log(self._first_norm / norm) / np.log(self._first_norm / threshold)
            percent = int(100 * np.clip(np.nan_to_num(share), 0, 1))
            text = f"iteration {int(nit)}, f={float(value):.6g}, |g|={float(norm):.2e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.miniters = 0
            self._bar.update(max(percent - self._bar.n, 0))
            if not running:
                self.close()
            return False

        nfev, norm, threshold, running = map(np.asarray, (nfev, norm, threshold, running))
        stop = self._guarded(update)
        if stop:
            self.close()
        return stop

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _guarded(self, action: Callable[[], bool]) -> np.bool_:
        relay = _waiting.get(self.key)
        try:
            stop = (relay is not None and relay.is_tripped()) or action()
        except StopIteration:
            stop = True
        except BaseException as error:
            if relay is None:
                raise
            relay.errors.append(error)
            stop = True
        return np.bool_(stop)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Monitor:
    variables: Variables
    host: Keyed = static()

    @classmethod
    def of(
        cls, variables: Variables, callback: Callable[[Result], Any] | None, progress: bool
    ) -> "Monitor":
        return cls(variables, _Host(callback, progress).key)

    def __call__(self, report: Report) -> Array:
        """Tell the host about an iteration; true if the solve is to stop."""
        host: _Host = self.host.value
        result, no = report.result, jnp.zeros_like(report.moved)

        def call(needed: Array, method: Callable[..., np.bool_], *payload: Any) -> Array:
            # A loop that runs at most once: under vmap, JAX allows no host call in a `cond`.
            def once(_: tuple[Array, Array]) -> tuple[Array, Array]:
                return jnp.asarray(False), like(io_callback(method, _FLAG, *payload), no)

            return lax.while_loop(lambda carry: carry[0], once, (lane_max(needed), no))[1]

        stop = no
        if host.callback is not None:
            stop |= call(report.moved, host.notify, self.variables, result, report.moved)
        if host.progress:
            # A batch gets one bar, for its slowest lane.
            running = (result.status == int(Status.RUNNING)) & ~stop
            row = (
                result.nfev,
                result.nit,
                result.fun,
                report.gradient_norm,
                report.threshold,
                running,
            )
            stop |= call(
                report.moved | (result.nfev == 1) | ~running, host.draw, *map(lane_max, row)
            )
        return stop

    @contextlib.contextmanager
    def relaying_exceptions(self) -> Iterator[None]:
        """Stop the solve on Ctrl-C or an error in the callback, and raise that afterwards."""
        relay = _waiting[self.host] = Relay()
        try:
            with relay.catching_ctrl_c():
                yield
        finally:
            _waiting.pop(self.host, None)
        if relay.errors:
            raise relay.errors[0]


def _is_hashable(value: Any) -> bool:
    try:
        return isinstance(value, Hashable) and hash(value) is not None
    except TypeError:
        return False
