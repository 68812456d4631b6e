"""A fit's use of its simulator: the budget, the batches and the progress bar."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import as_generator, check_option, draw_seed
from .._base.exceptions import StoreError
from .._base.progress import progress_bar
from .._base.typing import Array, Seed
from ..exceptions import InputWarning
from ._calls import Ranges, Sizes
from ._records import (
    ParameterSpace,
    SimulationLog,
    Status,
    open_store,
    opening_points,
    read_log,
    usable_points,
)
from ._repeats import with_twins
from ._runner import Runner
from ._workers import no_helpers_after

SIZE_RATIO = 1.1  # of observed and simulated data, which changes a standard error by 5%


def opening_frame(space: ParameterSpace, n: int, random_state: Seed) -> pd.DataFrame:
    """What `suggest` gives before any fit."""
    return space.to_frame(_filling(n, space, as_generator(random_state)))


def _filling(n: int, space: ParameterSpace, rng: np.random.Generator) -> Array:
    return usable_points(n, lambda size: opening_points(size, space.n_free, rng), space, None)


def size_warnings(observed: Sizes, ranges: Ranges) -> list[InputWarning]:
    """A warning if the observed data are larger or smaller than all simulated ones."""
    shared = [what for what in observed if what in ranges]
    for what in [what for what in shared if " in " in what] or shared:
        n, (low, high) = observed[what], ranges[what]
        # Sizes that vary by nature may well fall somewhat outside those seen so far.
        slack = SIZE_RATIO * ((high + 1) / (low + 1)) ** 0.5
        if not (low + 1) / slack <= n + 1 <= (high + 1) * slack:
            simulated = f"{low:,}" if low == high else f"{low:,} to {high:,}"
            doubt = (
                f"The size of the observed data, {n:,} {what}, is unlike that of the simulated "
                f"data, {simulated}. The standard errors are those of the simulated size: make "
                "the simulator return as much data as was observed, with the same cells "
                "empty or masked."
            )
            return [InputWarning(doubt)]
    return []


def skips_failures(on_error: str) -> bool:
    return check_option("on_error", on_error, ["raise", "skip"]) == "skip"


@contextmanager
def open_log(
    space: ParameterSpace,
    random_state: Seed,
    previous: SimulationLog | None,
    store: Any,
    estimator: str,
    *,
    read_only: bool = False,
) -> Iterator[SimulationLog]:
    """The log to continue: the store's, or else an earlier fit's, or else an empty one."""
    if previous is None:
        previous = SimulationLog(space.names, draw_seed(random_state))
    elif conflict := previous.conflict(space):
        raise ValueError(f"The earlier fit {conflict}. Set warm_start=False to start afresh.")
    source: AbstractContextManager[SimulationLog] = nullcontext(previous)
    if store is not None and read_only:
        source = nullcontext(read_log(store, estimator))
    elif store is not None:
        source = open_store(store, estimator, previous)
    with source as log:
        if conflict := log.conflict(space):
            raise StoreError(f"The store {store} {conflict}. Use another path.")
        if n_lost := np.sum(~np.isin(previous.seeds[previous.status == Status.DONE], log.seeds)):
            raise StoreError(
                f"The store {store} lacks {n_lost} simulations of the earlier fit. Use a new path "
                "to keep those, or warm_start=False to carry on from the store."
            )
        # The bounds may have narrowed since these were planned.
        outside = (log.status == Status.PLANNED) & ~space.contains(log.theta)
        log.theta[outside] = space.from_unit(space.to_unit(log.theta[outside]) % 1)
        planned = log.status == Status.PLANNED
        # So may the constraint.
        if len(ruled_out := np.flatnonzero(planned)[~space.allows(log.theta[planned])]):
            log.theta[ruled_out] = space.from_unit(
                _filling(len(ruled_out), space, log.generator(3))
            )
        log.theta[planned] = space.rounded(log.theta[planned])
        yield log


def run_batches(runner: Runner, budget: int, plan: Callable[[int], Array | None]) -> Iterator[int]:
    """Yield each batch's number once it is complete: the log's own first, then new ones.

    `plan(calls left)` gives the next batch in the unit cube, or None to stop.
    """
    log = runner.log
    with progress_bar(budget, "Simulating", runner.progress) as bar, no_helpers_after():
        bar.update(min(log.n_calls, budget))
        batch = 0
        while True:
            left = max(budget - log.n_calls, 0)
            if batch == log.n_batches:
                if not left or (points := plan(left)) is None:
                    return
                needs_twins = not (log.n_calls or runner.job.caller.may_repeat)
                theta = runner.space.from_unit(with_twins(points) if needs_twins else points)
                log.plan(runner.space.rounded(theta))
            batch = int(log.batch[log.batch >= batch].min())  # a user may have deleted some
            rows = np.flatnonzero((log.batch == batch) & (log.status == Status.PLANNED))
            runner.run(rows[:left], bar.update, is_last=len(rows) >= left)
            yield batch
            batch += 1
