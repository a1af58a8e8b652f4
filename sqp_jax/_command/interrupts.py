"""Ctrl-C, which ends the command at once.

Python runs a signal's handler only between its own instructions, so not while XLA compiles or
solves. And a `KeyboardInterrupt` raised inside JAX may be swallowed, or leave its threads to crash.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

from sqp_jax._command.codes import INTERRUPTED
from sqp_jax._tables.output import atomic


@contextlib.contextmanager
def exiting_on_interrupt() -> Iterator[None]:
    """End the process on Ctrl-C, from a second thread that Python's wake-up socket alerts."""
    ignored = signal.getsignal(signal.SIGINT) in (signal.SIG_IGN, None)
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(receiver,), daemon=True)
    watcher.start()
    wakeup = signal.set_wakeup_fd(sender.fileno())
    handler = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.set_wakeup_fd(wakeup)
        sender.close()
        watcher.join()


def _watch(receiver: socket.socket) -> None:
    with receiver:
        while signals := receiver.recv(64):
            if signal.SIGINT in signals:
                # The lock lets files that are being moved into place finish, and stops any others.
                with atomic.COMMITTING:
                    for draft in list(atomic.DRAFTS):
                        draft.unlink(missing_ok=True)
                    os._exit(INTERRUPTED)
