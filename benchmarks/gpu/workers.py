"""Tasks in other processes, so that one that hangs, crashes or spoils its device costs one row."""

import contextlib
import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple


class Failure(NamedTuple):
    reason: str


SKIPPED = Failure("skipped: no time left")
OUT_OF_TIME = Failure("ran out of time")


def _serve(connection: Connection, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    with contextlib.suppress(EOFError):  # the parent has gone
        while True:
            connection.send(_attempt(connection.recv()))


def _attempt(task: Callable[[], Any]) -> Any:
    try:
        return task()
    except Exception as error:
        traceback.print_exc()
        return Failure("raised " + f"{type(error).__name__}: {error}".splitlines()[0][:200])


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, environment), daemon=True)
        self.process.start()
        theirs.close()

    def outcome(self) -> Any:
        try:
            return self.connection.recv() if self.connection.poll() else OUT_OF_TIME
        except (EOFError, ConnectionError):
            return Failure("its process died")

    def stop(self) -> None:
        self.process.kill()
        self.process.join(timeout=10)  # for the device's memory to come back


class Pool(contextlib.AbstractContextManager):
    """Up to `size` processes, which give each task at most `patience` seconds."""

    def __init__(self, size: int, patience: float, **environment: str) -> None:
        self._size, self._patience, self._environment = size, patience, environment
        self._idle: list[_Worker] = []

    def run(self, tasks: dict[Any, Callable[[], Any]], deadline: float) -> Iterator[Any]:
        """Each task's key with its value or a `Failure`, as it ends."""
        waiting, busy = list(tasks), {}
        while True:
            while waiting and len(busy) < self._size and time.monotonic() < deadline:
                worker = self._idle.pop() if self._idle else _Worker(self._environment)
                worker.connection.send(tasks[waiting[0]])
                busy[worker] = waiting.pop(0), min(time.monotonic() + self._patience, deadline)
            if not busy:
                break
            soonest = min(due for _, due in busy.values())
            ready = wait([worker.connection for worker in busy], soonest - time.monotonic())
            for worker, (key, due) in list(busy.items()):
                if worker.connection in ready or time.monotonic() >= due:
                    del busy[worker]
                    outcome = worker.outcome()
                    if isinstance(outcome, Failure):
                        worker.stop()
                    else:
                        self._idle.append(worker)
                    yield key, outcome
        yield from ((key, SKIPPED) for key in waiting)

    def __exit__(self, *_: Any) -> None:
        for worker in self._idle:
            worker.stop()
