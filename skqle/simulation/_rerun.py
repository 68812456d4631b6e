"""Simulations after a fit. They use its workers, and stay out of its log and its store."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.checks import draw_seed
from .._base.exceptions import warn
from .._base.progress import progress_bar
from .._base.typing import Array
from ..exceptions import SimulatorWarning
from ._calls import Caller, Job, Outcome
from ._records import ParameterSpace, SimulationLog, Status
from ._runner import Runner
from ._workers import no_helpers_after, run_calls


def run_in_turn(caller: Caller, theta: Array, seeds: Array) -> Iterator[Outcome]:
    """One run after another, under the simulator's timeout. Each has `raw` or an `error`."""
    calls = ((row, theta[row], int(seed), False, os.getpid()) for row, seed in enumerate(seeds))
    with closing(run_calls(Job(caller, raw=True), calls, len(theta), 1, True, True)) as outcomes:
        yield from outcomes


@dataclass(frozen=True)
class Rerun:
    """Each method simulates once at each row of `theta`, in the user's units.

    It returns the numbers of the rows that finished, and their outputs. Rows that the constraint
    rules out are not simulated.
    """

    runner: Runner

    @classmethod
    def without_fit(cls, simulator: Any, space: ParameterSpace) -> "Rerun":
        """For results that have no simulator, and so no workers, of their own."""
        return cls(Runner(Job(simulator), space, SimulationLog(space.names, 0), progress=False))

    def statistics(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The statistics of the fit, in the order of its log."""
        runner = self._like_the_fit(theta, rng, self.runner.job)
        return self._run(runner), runner.log.finished()[1]

    def data(
        self,
        theta: Array,
        rng: np.random.Generator,
        simulator: Any = None,
        then: Callable[[Any], Any] | None = None,
    ) -> tuple[Array, list[Any]]:
        """Whatever the fit's simulator, or another, returns; or what `then` makes of that."""
        log = self._empty_log(rng)
        log.plan(self.runner.space.rounded(theta))
        job = Job(self.runner.job.simulator if simulator is None else simulator, then, raw=True)
        runner = replace(self.runner, job=job, log=log, probes=False)
        rows = self._run(runner)
        return rows, [runner.raw[row] for row in rows.tolist()]

    def statistics_and(
        self, also: Callable[[Any], Any], theta: Array, rng: np.random.Generator
    ) -> tuple[Array, list[Any]]:
        """The statistics of the fit, and what `also` makes of the same data sets."""
        runner = self._like_the_fit(theta, rng, self.runner.job._replace(also=also))
        rows = self._run(runner)
        return runner.log.finished()[1], [runner.raw[row] for row in rows.tolist()]

    def _like_the_fit(self, theta: Array, rng: np.random.Generator, job: Job) -> Runner:
        log = self._empty_log(rng)
        log.names, log.outputs = self.runner.log.names, self.runner.log.outputs[:0]
        log.plan(self.runner.space.rounded(theta))
        return replace(self.runner, job=job, log=log, probes=False)

    def _empty_log(self, rng: np.random.Generator) -> SimulationLog:
        return SimulationLog(self.runner.space.names, draw_seed(rng))

    @staticmethod
    def _run(runner: Runner) -> Array:
        log = runner.log
        rows = np.flatnonzero(runner.space.allows(log.theta))
        with progress_bar(len(rows), "Simulating", runner.progress) as bar, no_helpers_after():
            runner.run(rows, bar.update)
        if n_failed := log.count(Status.FAILED):
            count = f"{n_failed} of {len(rows)} simulations"
            warn(SimulatorWarning(f"{count} failed and were skipped: a possible bias."))
        return np.flatnonzero(log.status == Status.DONE)
