"""Print, whatever the console can show and whether or not anyone still reads it."""

import errno
import os
import sys
from typing import TextIO


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # Windows calls a pipe that nobody reads an invalid argument.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise
        # Python would otherwise fail again, as it flushes the stream at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def note(message: Warning | str, *_: object, **__: object) -> None:
    say(f"note: {message}", sys.stderr)
