"""Stops the command promptly on Ctrl-C or a request to terminate.

Python runs a signal's handler only between two steps of its main thread, which may sit in the compiler or in one long
solve for minutes. So a second thread also hears of the signal, and ends the process if the main thread does not.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from jaxsir.core.files import abandon_writes
from jaxsir.core.progress import stop_progress

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_GRACE_SECONDS = 0.7  # for the main thread to unwind, which cancels the work of a study on a cluster
_stopping = threading.Lock()


class _Stopped(BaseException):
    """The exception that unwinds the main thread. Its argument is the number of the signal."""


@contextlib.contextmanager
def stopping_promptly() -> Iterator[None]:
    """End the process, with the status 128 plus the signal's number, if a signal arrives inside this block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A signal that is ignored, as under nohup, stays ignored.
    heard = [number for number in _SIGNALS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    listener, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    threading.Thread(target=_watch, args=(listener, heard), daemon=True).start()
    earlier_wakeup = signal.set_wakeup_fd(wakeup.fileno(), warn_on_full_buffer=False)
    earlier_handlers = {number: signal.signal(number, _unwind) for number in heard}
    try:
        yield
    except _Stopped as stopped:
        _stop(stopped.args[0])
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_wakeup)
        wakeup.close()


def _unwind(number: int, frame: object) -> None:
    """Handle a signal by raising `_Stopped` in the main thread, unless the process is already exiting."""
    if not _stopping.locked():
        raise _Stopped(number)


def _watch(listener: socket.socket, heard: list[int]) -> None:
    """Wait for one of the signals `heard`, give the main thread a moment to unwind, and then end the process."""
    with listener:
        while received := listener.recv(1):
            if received[0] in heard:
                time.sleep(_GRACE_SECONDS)
                _stop(received[0])


def _stop(number: int) -> NoReturn:
    """Exit without the interpreter's own shutdown, which would wait for every running program to finish."""
    _stopping.acquire()
    # Restoring the terminal can block on a stream that nobody reads, and must not hold up the exit.
    farewell = threading.Thread(target=_say_stopped, daemon=True)
    farewell.start()
    abandon_writes()
    farewell.join(0.3)
    os._exit(128 + number)


def _say_stopped() -> None:
    """Clear the progress display and print "Stopped.", ignoring a stream that is closed or broken."""
    with contextlib.suppress(OSError, ValueError):
        stop_progress()
        print("Stopped.", file=sys.stderr, flush=True)
