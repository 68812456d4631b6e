"""The program of a helper: a process that makes calls, under a keeper that can always end it.

A call that hangs in compiled code heeds neither threads nor signal handlers. So the keeper runs
none of the user's code, and stays able to act when it is told to or when its owner dies.

This file runs as a script, and forks before it has any thread or has loaded a numerical library.
Its arguments are the owner's process id, the connection's descriptor and the owner's `sys.path`.
"""

import ctypes
import os
import pickle
import signal
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

IDLE_SECONDS = 10  # after which a helper that gets no call ends by itself
GRACE_SECONDS = 0.5  # between SIGTERM and SIGKILL
POLL_SECONDS = 0.02
SIGNALLED = 128  # plus the signal's number is the exit code, as in a shell
PR_SET_CHILD_SUBREAPER = 36


def serve(connection: Connection) -> None:
    """Answer each request with (whether it worked, its value or the error's text).

    A request is a pickled parcel to load, or a tuple of arguments to run its job with.
    """
    import cloudpickle

    function: Any = None
    while connection.poll(IDLE_SECONDS):
        request = connection.recv()
        try:
            if isinstance(request, bytes):
                function, value = pickle.loads(request).load().run, None
            else:
                value = function(*request)
            reply = cloudpickle.dumps((True, value))
        except Exception as error:
            reply = pickle.dumps((False, repr(error)))
        for stream in sys.__stdout__, sys.__stderr__:
            if stream is not None:
                with suppress(OSError, ValueError):
                    stream.flush()
        connection.send_bytes(reply)


def keep(server: int, owner: int, signals: list[int]) -> int:
    """Wait for a reason to stop, end every descendant, and return the server's exit code."""
    import psutil

    codes: dict[int, int] = {}

    def has_children() -> bool:
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    while has_children() and server not in codes and not signals and os.getppid() == owner:
        time.sleep(POLL_SECONDS)

    family: set[psutil.Process] = set()  # remembered, since only Linux hands orphans to the keeper
    for number in signal.SIGTERM, signal.SIGKILL, signal.SIGKILL:  # again for any born meanwhile
        family.update(psutil.Process().children(recursive=True))
        for process in family:
            with suppress(psutil.Error):
                process.send_signal(number)
        deadline = time.monotonic() + GRACE_SECONDS
        while has_children() and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS / 10)
    code = codes.get(server, -signal.SIGKILL)
    return code if code >= 0 else SIGNALLED - code


def main() -> None:
    owner, descriptor = map(int, sys.argv[1:3])
    sys.path[:], sys.argv[1:] = sys.argv[3:], []
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signals: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: signals.append(number))
    if server := os.fork():
        os.close(descriptor)
        os._exit(keep(server, owner, signals))
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.set_inheritable(descriptor, False)
    with suppress(EOFError, ConnectionError):  # the owner has gone
        serve(Connection(descriptor))


if __name__ == "__main__":
    main()
