"""Getting Ctrl-C, and errors in a callback, out of a compiled loop.

An exception cannot pass through compiled code, and Python runs signal handlers only on its main
thread, which is blocked while the loop runs. So both are noted here, the loop is asked to stop, and
the exception is raised once it has.
"""

import contextlib
import signal
import socket
import threading
from collections.abc import Iterator


class Relay:
    """What has gone wrong while a call waits for the loop."""

    def __init__(self) -> None:
        self.errors: list[BaseException] = []
        self._signals: socket.socket | None = None

    def is_tripped(self) -> bool:
        """Whether the loop should stop. Safe to ask from any thread."""
        if self._signals is not None:
            with contextlib.suppress(BlockingIOError):
                if signal.SIGINT in self._signals.recv(64):
                    self.errors.append(KeyboardInterrupt())
        return bool(self.errors)

    @contextlib.contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        reader, writer = socket.socketpair()
        with reader, writer:
            reader.setblocking(False)
            writer.setblocking(False)
            previous, self._signals = signal.set_wakeup_fd(writer.fileno()), reader
            signal.signal(signal.SIGINT, lambda *_: self.errors.append(KeyboardInterrupt()))
            try:
                yield
            finally:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                signal.set_wakeup_fd(previous)
                self._signals = None
