"""Calls on a Dask cluster, through its client.

joblib's own backend never reports a task that Dask gave up on.
"""

import pickle
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from ..._base.exceptions import LostRun, SimulationError
from .._calls import Outcome
from ._faults import KEPT, WorkerDied, unloadable
from ._guard import dismiss_helpers

CALLS_PER_THREAD = 2  # sent ahead, so that no worker waits for its next one
POLL_SECONDS = 0.002
CENSUS_SECONDS = 1  # between counts of the workers
DISMISSAL_SECONDS = 5  # to wait for workers to end their helpers


def on_cluster(
    job: Any, calls: Iterator[Any], backend: Any, survive: bool
) -> Generator[Any, None, None]:
    """Dask gives up on all calls that were on a worker each time it died, queued ones too.

    With `survive` these run again one at a time, and only one that then kills a worker is lost.
    `job` is a parcel or a guard.
    """
    # As the result of a task, it goes to each worker once, and outlives the death of any.
    options = backend.submit_kwargs | {"pure": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        parcel = backend.client.submit(bytes, pickle.dumps(job), **options)
    suspects: list[Any] = []
    yield from _as_finished(parcel, calls, backend, suspects if survive else None)
    for call in suspects:
        guilty: list[Any] = []
        yield from _as_finished(parcel, iter([call]), backend, guilty)
        if guilty:
            yield Outcome(call[0], error=LostRun("its Dask worker died at every attempt"))


def dismiss_on_cluster(client: Any, token: str) -> None:
    """Dask cannot stop a running task, but its helper can be ended."""
    with suppress(Exception):  # without an answer, helpers still end with their call or worker
        client.sync(_dismiss, client, token, callback_timeout=DISMISSAL_SECONDS)


async def _dismiss(client: Any, token: str) -> None:
    await client.run(dismiss_helpers, token, on_error="ignore")


def _as_finished(
    parcel: Any, calls: Iterator[Any], backend: Any, suspects: list[Any] | None
) -> Generator[Any, None, None]:
    """Calls that Dask gives up on go to `suspects`, or without that list are an error."""
    from distributed import as_completed

    # Dask sends a local function by value. So a missing module fails the task, not the worker.
    def simulate(parcel: bytes, call: bytes) -> list[Any]:
        return [pickle.loads(parcel).run(*pickle.loads(call))]  # Dask reports an error as a tuple

    client, options = backend.client, backend.submit_kwargs | {"pure": False}
    finished = as_completed(loop=client.loop, with_results=True, raise_errors=False)
    under_way: dict[Any, Any] = {}  # calls, by their futures
    try:
        with backend.retrieval_context():
            for n_threads in _census(client, backend.wait_for_workers_timeout):
                room = CALLS_PER_THREAD * max(n_threads, 1) - len(under_way)
                for call in islice(calls, max(room, 0)):
                    future = client.submit(simulate, parcel, pickle.dumps(call), **options)
                    under_way[future] = call
                    finished.add(future)
                if not under_way:
                    return
                results = finished.next_batch(block=False)
                for future, result in results:
                    if isinstance(result, list):
                        del under_way[future]
                        yield result[0]
                for future, result in results:
                    if future not in under_way:
                        continue
                    call = under_way.pop(future)
                    if suspects is None or not _has_killed_workers(result):
                        _raise_task_error(result, [c[0] for c in (call, *under_way.values())])
                    else:
                        suspects.append(call)
                time.sleep(0 if results else POLL_SECONDS)
        raise WorkerDied(
            [call[0] for call in under_way.values()],
            f"The Dask cluster has had no worker for {backend.wait_for_workers_timeout} seconds. "
            "The simulator may have crashed them all. If they are only slow to start, raise "
            "wait_for_workers_timeout in joblib.parallel_config.",
        )
    finally:
        for future in under_way:
            future.release()  # Dask forgets a task that nobody wants


def _census(client: Any, patience: float) -> Iterator[int]:
    """The cluster's number of threads, again and again, until it has had none for too long."""
    last_seen = time.monotonic()
    while True:
        try:
            n_threads, now = sum(client.nthreads().values()), time.monotonic()
        except Exception as error:
            raise SimulationError(
                f"The Dask cluster is out of reach ({error!r}). {KEPT}"
            ) from error
        if n_threads:
            last_seen = now
        elif patience and now - last_seen > patience:
            return
        yield n_threads
        # Without workers keep counting, or one that restarts and soon crashes again is missed.
        while n_threads and time.monotonic() < now + CENSUS_SECONDS:
            yield n_threads


def _has_killed_workers(result: Any) -> bool:
    from distributed import KilledWorker

    return isinstance(result, tuple) and isinstance(result[1], KilledWorker)


def _raise_task_error(result: Any, rows: list[Any]) -> None:
    """The simulator's own errors come back as outcomes, so this one is the cluster's."""
    if not isinstance(result, tuple):
        raise SimulationError(f"The Dask cluster cancelled a simulation ({result!r}). {KEPT}")
    error = result[1]
    if _has_killed_workers(result):
        raise WorkerDied(rows) from error
    if isinstance(error, SimulationError):
        raise error
    raise unloadable(repr(error)) from error
