"""A fit's use of its simulator: the budget, the batches and the progress bar."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._checks import as_generator
from .._progress import progress_bar
from .._typing import Array, Seed
from ._log import SimulationLog, Status
from ._runner import Runner, with_twins
from ._space import ParameterSpace


def open_log(
    space: ParameterSpace, random_state: Seed, previous: SimulationLog | None
) -> SimulationLog:
    """The log of an earlier fit, if one is to be continued, or an empty one."""
    if previous is None:
        return SimulationLog(space.names, int(as_generator(random_state).integers(2**63)))
    previous.check_continues(space, "The earlier fit", "Set warm_start=False to start afresh.")
    return previous


def run_batches(runner: Runner, budget: int, plan: Callable[[int], Array | None]) -> Iterator[int]:
    """Yield each batch's number once it is complete: the log's own first, then new ones.

    `plan(calls left)` gives the next batch in the unit cube, or None to stop.
    """
    log = runner.log
    with progress_bar(budget, "Simulating", runner.progress) as bar:
        bar.update(min(log.n_calls, budget))
        batch = 0
        while True:
            left = max(budget - log.n_calls, 0)
            if batch == log.n_batches:
                if not left or (points := plan(left)) is None:
                    return
                log.plan(runner.space.from_unit(points if log.n_calls else with_twins(points)))
            rows = np.flatnonzero((log.batch == batch) & (log.status == Status.PLANNED))
            runner.run(rows[:left], bar.update)
            yield batch
            batch += 1


def replicate(runner: Runner, theta: Array, n: int, rng: np.random.Generator) -> Array:
    """The outputs of n more simulations at one point, which stay out of the runner's log."""
    log = SimulationLog(runner.space.names, int(rng.integers(2**63)))
    log.names, log.outputs = runner.log.names, runner.log.outputs[:0]
    log.plan(np.tile(theta, (n, 1)))
    with progress_bar(n, "Simulating", runner.progress) as bar:
        replace(runner, log=log).run(np.arange(n), bar.update)
    return log.finished()[1]
