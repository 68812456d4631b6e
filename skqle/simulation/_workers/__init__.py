"""Where calls run: in this process, in helpers that can be ended, or on a cluster."""

from ._backends import KEPT, Outcomes, WorkerDied, run_calls, shares_memory, thread_limits
from ._fork import forked
from ._guard import no_helpers_after

__all__ = [
    "KEPT",
    "Outcomes",
    "WorkerDied",
    "forked",
    "no_helpers_after",
    "run_calls",
    "shares_memory",
    "thread_limits",
]
