"""Sending calls to where joblib's settings say: this process, local workers, or a cluster."""

import os
import pickle
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import LokyBackend, get_active_backend

from ..._base.exceptions import SimulationError
from .._calls import Call, Job, Parcel, run_flagged
from ._cluster import dismiss_on_cluster, on_cluster
from ._faults import KEPT as KEPT
from ._faults import WorkerDied as WorkerDied
from ._faults import packed, unloadable
from ._guard import CAN_GUARD, Guard, dismiss_helpers

Outcomes = Generator[Any, None, None]  # whatever `Job.run` returns, or an `Outcome` for a lost call


def run_calls(
    job: Job,
    calls: Iterator[Call],
    n_rows: int,
    n_jobs: int | None,
    singly: bool,
    survive: bool = False,
    fit: str | None = None,
) -> Outcomes:
    """The calls' outcomes as they finish. With `singly`, none waits to travel back with others.

    Calls are made in helper processes if they have a timeout. With `survive`, so are those that
    would leave this process anyway. A timeout or a crash is then the error of that call's outcome.
    Workers take on the state of the user's modules once for each name of a `fit`.
    """
    backend, is_cluster, is_serial = _setting(n_jobs)
    if not (is_cluster or is_serial or getattr(backend, "supports_return_generator", False)):
        raise SimulationError(
            f"joblib's {type(backend).__name__} is not supported: it returns no result until all "
            "are done, so a failure would lose finished simulations. Use the backend 'loky' (the "
            "default), 'threading' or 'dask', or n_jobs=1."
        )
    stays_here, limits = shares_memory(n_jobs), thread_limits(n_jobs)
    is_loky = not is_serial and isinstance(backend, LokyBackend)
    environment = os.environ | limits if is_loky or stays_here else None
    # A `Command` keeps its own time, but Ctrl-C reaches neither a thread nor a Dask task.
    wants_helpers = (survive and not stays_here) or (job.caller.is_program and not is_serial)
    if job.timeout is None and not (wants_helpers and CAN_GUARD):
        if is_cluster:
            return on_cluster(packed(job, fit), calls, backend, survive)
        if is_serial:
            return (job.run(*call) for call in calls)
        sent = job if stays_here else packed(job, fit, environment)
        return _through_joblib(sent, calls, n_rows, n_jobs, singly)

    guard = Guard(packed(job, fit, environment), job.timeout, limits)
    dismiss = partial(dismiss_helpers, guard.token)
    if is_cluster:
        outcomes = on_cluster(guard, calls, backend, survive)
        dismiss = partial(dismiss_on_cluster, backend.client, guard.token)
    elif is_serial:
        outcomes = (guard.run(*call) for call in calls)
    else:
        tasks = (delayed(guard.run)(*call) for call in calls)
        # Helpers take the place of loky's processes, and threads are enough to wait for them.
        where = "threading" if is_loky else None
        outcomes = _unordered(tasks, effective_n_jobs(n_jobs), backend=where, batch_size=1)
    return _dismissing_on_error(outcomes, dismiss, survive)


def _dismissing_on_error(
    outcomes: Outcomes, dismiss: Callable[[], None], survive: bool
) -> Outcomes:
    """Helpers are kept for the next batch only if there can be one."""
    goes_on, has_failed = False, False
    try:
        with closing(outcomes):
            for outcome in outcomes:
                has_failed |= getattr(outcome, "error", None) is not None
                yield outcome
        goes_on = survive or not has_failed
    finally:
        if not goes_on:
            dismiss()


def shares_memory(n_jobs: int | None) -> bool:
    """Whether calls without a timeout stay in this process."""
    backend, _, is_serial = _setting(n_jobs)
    return is_serial or getattr(backend, "supports_sharedmem", False)


def thread_limits(n_jobs: int | None) -> dict[str, str]:
    """Share the cores among the workers' numerical libraries, as loky does."""
    backend, _, is_serial = _setting(n_jobs)
    names = backend.MAX_NUM_THREADS_VARS
    if limit := getattr(backend, "inner_max_num_threads", None):
        return dict.fromkeys(names, str(limit))
    if is_serial or not isinstance(backend, LokyBackend):
        return {}
    share = str(max(cpu_count() // effective_n_jobs(n_jobs), 1))
    return {name: os.environ.get(name, share) for name in names}


def _setting(n_jobs: int | None) -> tuple[Any, bool, bool]:
    """joblib's backend, whether it is a cluster, and whether calls are made one by one."""
    backend = get_active_backend()[0]
    is_cluster = n_jobs != 1 and type(backend).__name__ == "DaskDistributedBackend"
    return backend, is_cluster, not is_cluster and effective_n_jobs(n_jobs) == 1


def _unordered(tasks: Iterable[Any], n_jobs: int | None, **options: Any) -> Outcomes:
    parallel = Parallel(n_jobs, return_as="generator_unordered", **options)
    with warnings.catch_warnings(), closing(parallel(tasks)) as outcomes:
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator")
        yield from outcomes


def _through_joblib(
    job: Job | Parcel, calls: Iterator[Call], n_rows: int, n_jobs: int | None, singly: bool
) -> Outcomes:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # joblib queues calls far ahead, so only the workers know which of them have begun.
        running = np.memmap(Path(folder) / "running", dtype=bool, mode="w+", shape=n_rows)
        try:
            tasks = (delayed(run_flagged)(job, call, running) for call in calls)
            yield from _unordered(tasks, n_jobs, batch_size=1 if singly else "auto")
        except TerminatedWorkerError as error:
            raise WorkerDied(np.flatnonzero(running).tolist()) from error
        except BrokenExecutor as error:
            raise unloadable(_last_line(error)) from error
        except pickle.UnpicklingError as error:
            raise unloadable(str(error)) from error


def _last_line(error: BaseException) -> str:
    """loky gives the cause as the text of a traceback."""
    return str(error.__cause__ or error).strip('"\n ').rpartition("\n")[2]
