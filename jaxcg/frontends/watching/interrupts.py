"""Getting Ctrl-C, and errors in a callback, out of a compiled loop.

An exception cannot pass through compiled code, and Python runs signal handlers only on its main
thread, which is blocked while the loop runs. So both are noted here, the loop is asked to stop, and
the exception is raised once it has.
"""

import asyncio
import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any


class Relay:
    """What has gone wrong while one call waits for its loop."""

    def __init__(self) -> None:
        self.errors: list[BaseException] = []
        self._signals: socket.socket | None = None
        self._listener = -1  # the program's own wake-up descriptor, such as asyncio's

    def is_tripped(self) -> bool:
        """Whether the loop should stop. Safe to ask from any thread."""
        self._read_signals()
        return bool(self.errors)

    @contextlib.contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not _is_pythons(handler):
            yield
            return
        reader, writer = socket.socketpair()
        with reader, writer:
            reader.setblocking(False)
            writer.setblocking(False)
            signal.signal(signal.SIGINT, lambda *_: self.errors.append(KeyboardInterrupt()))
            self._listener, self._signals = signal.set_wakeup_fd(writer.fileno()), reader
            try:
                yield
            finally:
                signal.set_wakeup_fd(self._listener)
                self._read_signals()
                self._signals = None
                signal.signal(signal.SIGINT, handler)

    def _read_signals(self) -> None:
        """Note Ctrl-C, and pass every signal on to the descriptor that ours has replaced."""
        with contextlib.suppress(OSError):  # nothing is left to read, or the listener is full
            while self._signals is not None and (numbers := self._signals.recv(4096)):
                if signal.SIGINT in numbers:
                    self.errors.append(KeyboardInterrupt())
                if self._listener != -1:
                    os.write(self._listener, numbers)


def _is_pythons(handler: Any) -> bool:
    """Whether this handler of Ctrl-C is Python's or `asyncio.run`'s, not the program's own."""
    owner = getattr(getattr(handler, "func", None), "__self__", None)
    return handler is signal.default_int_handler or isinstance(owner, asyncio.Runner)
