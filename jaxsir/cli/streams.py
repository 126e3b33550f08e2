"""Standard output and standard error, set up so that no failed write goes unnoticed."""

import contextlib
import errno
import io
import os
import sys
from typing import TextIO


class _Closed(io.TextIOBase):
    """A stand-in for a standard output that was closed before the start, where Python would drop text silently."""

    def write(self, text: str) -> int:
        raise OSError(errno.EBADF, "Standard output is closed")


def prepare_streams() -> None:
    """Replace standard output and standard error by streams on which a failed write raises an error."""
    sys.stdout = _Closed() if sys.stdout is None else _checked(sys.stdout)
    sys.stderr = _checked(sys.stderr)


def discard_output(output: TextIO) -> None:
    """Drop what standard output could not write. Python would try again at exit, and end with a status of its own."""
    try:
        output.flush()
    except OSError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())


def _checked(stream: TextIO) -> TextIO:
    """Return the stream with a buffer. Without one, as under PYTHONUNBUFFERED, Python ignores a partial write."""
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if type(stream.buffer) is io.FileIO:
        return open(stream.fileno(), "w", 1, stream.encoding, "backslashreplace", closefd=False)
    stream.reconfigure(errors="backslashreplace")  # a name may have letters that the terminal lacks
    return stream
