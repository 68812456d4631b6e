"""Calls in a copy of this process: it has all of the user's state, and can hang or crash alone."""

import os
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from ..._base.exceptions import LostRun
from .._calls import Call, Job, Outcome
from ._guard import CAN_GUARD, LONGEST_WAIT


@contextmanager
def forked(job: Job, seconds: float, limits: dict[str, str]) -> Iterator[Callable[[Call], Outcome]]:
    """A function that makes a call within `seconds`, under the workers' limits on threads."""
    if not CAN_GUARD:
        yield lambda call: job.run(*call)
        return
    ours, theirs = Pipe()
    with warnings.catch_warnings():  # of a deadlock, which the time limit ends
        warnings.simplefilter("ignore")
        pid = os.fork()
    if not pid:
        try:
            ours.close()
            _serve(job, theirs, min(seconds, LONGEST_WAIT), limits)
        finally:
            os._exit(0)
    theirs.close()

    def run(call: Call) -> Outcome:
        with suppress(EOFError, ConnectionError):
            ours.send(call)
            if ours.poll(min(seconds, LONGEST_WAIT)):
                return ours.recv()
        return Outcome(call[0], error=LostRun("it crashed or took too long"))

    try:
        yield run
    finally:
        with suppress(psutil.Error):
            for process in [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]:
                with suppress(psutil.Error):
                    process.kill()
        with suppress(ChildProcessError):
            os.waitpid(pid, 0)
        ours.close()


def _serve(job: Job, connection: Any, seconds: float, limits: dict[str, str]) -> None:
    os.environ.update(limits)
    if (n_threads := limits.get("OMP_NUM_THREADS", "")).isdigit():
        threadpool_limits(int(n_threads))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    while True:
        call = connection.recv()
        signal.setitimer(signal.ITIMER_REAL, seconds)  # also if the fit is killed meanwhile
        outcome = job.run(*call)
        # Only text goes back, as pickle cannot send every error.
        error = None if outcome.error is None else LostRun(f"it raised {outcome.error!r}")
        runs = [Outcome(run.row, run.values, run.names) for run in outcome.runs()]
        connection.send(Outcome(outcome.row, error=error, draws=outcome.draws, each=runs))
