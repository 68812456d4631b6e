"""Calls made in helper processes, so that a hang or a crash costs that call alone.

Whichever thread would have called the simulator, here or on a cluster, borrows a helper and waits
for its answer. A helper makes one call at a time, so there is no doubt which call ended it.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from typing import Any

from ..._base.exceptions import LostRun, SimulationError
from .._calls import N_FRESH_COPIES, Outcome, Parcel
from . import _helper
from ._faults import KEPT, unloadable

CAN_GUARD = hasattr(os, "fork")
LONGEST_WAIT = 2e6  # seconds; the system's poll counts milliseconds in 32 bits


class Guard:
    """Stands in for a job during one batch. `environment` is added to that of its helpers."""

    def __init__(self, parcel: Parcel, timeout: float | None, environment: dict[str, str]) -> None:
        if not CAN_GUARD:
            raise SimulationError(
                "A timeout for a Python function needs Linux or macOS. Remove it, or run the "
                "simulator as a Command."
            )
        self.parcel, self.timeout = pickle.dumps(parcel), timeout
        self.environment = environment
        self.token = uuid.uuid4().hex

    def run(self, *call: Any) -> Any:
        try:
            with _pool.borrow(self) as helper:
                helper.load(self.parcel)
                return helper.call(call, self.timeout)
        except LostRun as loss:
            return Outcome(call[0], error=LostRun(*loss.args))


class Helper:
    """The owner's end of a helper process."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._connection, theirs = Pipe()
        arguments = map(str, [os.getpid(), theirs.fileno(), *sys.path])
        with theirs:
            self.keeper = subprocess.Popen(
                [sys.executable, "-P", _helper.__file__, *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | environment,
                start_new_session=True,  # Ctrl-C is for the owner, who then ends its helpers
            )
        self._parcel, self._n_loads = b"", 0
        self._last_used = time.monotonic()
        self._environment = environment

    def suits(self, guard: Guard) -> bool:
        """Whether it is alive, far from ending by itself, and has the same limits on threads."""
        is_recent = time.monotonic() - self._last_used < _helper.IDLE_SECONDS / 2
        return is_recent and self._environment == guard.environment and self.keeper.poll() is None

    def load(self, parcel: bytes) -> None:
        """Start-up and imports happen here, off the clock."""
        if parcel != self._parcel:
            self._parcel, self._n_loads = parcel, 0
        if self._n_loads < N_FRESH_COPIES:
            self._n_loads += 1
            try:
                has_worked, reason = self._ask(parcel, None)
            except LostRun as loss:
                raise unloadable(str(loss)) from None
            if not has_worked:
                raise unloadable(reason)

    def call(self, arguments: tuple[Any, ...], timeout: float | None) -> Any:
        has_worked, value = self._ask(arguments, timeout)
        if not has_worked:
            raise SimulationError(f"A simulation cannot be sent back ({value}). {KEPT}")
        return value

    def close(self) -> int:
        """End the helper and all that it started. Returns its exit code."""
        self.keeper.terminate()
        code = self.keeper.wait()
        if code < 0:  # the keeper was killed before it could do so
            with suppress(OSError):
                os.killpg(self.keeper.pid, signal.SIGKILL)
        self._connection.close()
        return code

    def _ask(self, request: Any, timeout: float | None) -> tuple[bool, Any]:
        try:
            self._connection.send(request)
            if timeout is not None and not self._connection.poll(min(timeout, LONGEST_WAIT)):
                raise LostRun(f"it timed out after {timeout:g} s")
            reply = self._connection.recv()
        except (EOFError, ConnectionError):
            raise LostRun(f"its process died {_manner(self.close())}") from None
        self._last_used = time.monotonic()
        return reply


class Pool:
    """The helpers of this process. They outlast a batch, so that start-up is paid once."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[Helper] = []
        self._busy: dict[Helper, str] = {}  # with the token of its guard
        self._cancelled: deque[str] = deque(maxlen=100)  # for calls that were about to start

    @contextmanager
    def borrow(self, guard: Guard) -> Iterator[Helper]:
        """A helper, which is ended if anything is raised, be it Ctrl-C."""
        with self._lock:
            if guard.token in self._cancelled:
                raise LostRun("it was cancelled")
            while self._idle and not self._idle[-1].suits(guard):
                self._idle.pop().close()
            helper = self._idle.pop() if self._idle else Helper(guard.environment)
            self._busy[helper] = guard.token
        try:
            yield helper
        except BaseException:
            helper.close()
            with self._lock:
                del self._busy[helper]
            raise
        with self._lock:
            del self._busy[helper]
            self._idle.append(helper)

    def dismiss(self, token: str | None) -> None:
        with self._lock:
            if token is not None:
                self._cancelled.append(token)
            idle, self._idle = self._idle, []
            busy = [helper for helper, theirs in self._busy.items() if theirs == token]
        for helper in idle + busy:
            helper.keeper.terminate()
        for helper in idle:
            helper.close()
        for helper in busy:  # its borrower closes it
            helper.keeper.wait()


def dismiss_helpers(token: str | None = None) -> None:
    """End this process's idle helpers, and those at work for the guard with this token."""
    _pool.dismiss(token)


@contextmanager
def no_helpers_after() -> Iterator[None]:
    try:
        yield
    finally:
        dismiss_helpers()


def _manner(code: int) -> str:
    with suppress(ValueError):
        return f"of {signal.Signals(-code if code < 0 else code - _helper.SIGNALLED).name}"
    return f"with exit code {code}"


_pool = Pool()
atexit.register(dismiss_helpers)
if CAN_GUARD:
    os.register_at_fork(after_in_child=_pool.forget)
