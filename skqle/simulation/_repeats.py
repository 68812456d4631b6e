"""Catching a simulator that repeats its random numbers, which makes standard errors collapse."""

import os
from collections import Counter

import numpy as np

from .._base.typing import Array
from ..exceptions import SimulatorWarning
from ._calls import STATE_NOISE, Caller, Draws, constant_seeds
from ._records import SimulationLog, Status

N_WATCHED = 64  # calls of one process whose sources of randomness are noted
N_TWINS = 6  # the first simulations come in pairs, to show a simulator that repeats itself
# Two workers repeat half of the calls. Seeds drawn from a short range repeat a few by chance.
FEWEST_REPEATS, REPEATED_SHARE = 3, 0.25
N_PROBED = 20  # runs that must all come out the same under new seeds, to rule out chance

REMEDY = (
    "Draw every random number from the rng argument, or seed other generators from it with "
    "rng.integers(2**31)."
)
REPEATS = (
    "The simulator draws from another source than rng, and repeats its random numbers from call "
    f"to call or from worker to worker. {REMEDY}"
)
NO_NOISE = (
    "The simulator has no noise: at equal parameters it gives equal output, and it never draws "
    "from rng. "
    f"{STATE_NOISE} Or add the observation noise, as in rng.poisson(mean). If it is meant to be "
    f"random, a generator inside it has a fixed seed. {REMEDY}"
)
IGNORES_SEED = (
    "The simulator has no noise, or repeats its random numbers whatever seed it gets. "
    f"{STATE_NOISE} Otherwise pass the seed on to its generator: a Command takes it as {{seed}} in "
    "its arguments."
)


def with_twins(points: Array) -> Array:
    """The opening points of a fit, with the first few in identical pairs."""
    points = points.copy()
    points[1:N_TWINS:2] = points[0:N_TWINS:2][: len(points[1:N_TWINS:2])]
    return points


class RepeatCheck:
    """The evidence from a runner's first calls.

    Generators that can be watched show repeats by their states, whatever the outputs. Any other
    source shows only if the simulator ignores `rng`, by equal outputs at equal points. What
    becomes of an integer seed, or of rng in a vectorised call, shows only in a probe: a repeat of
    some calls under other seeds.
    """

    def __init__(self, log: SimulationLog, caller: Caller) -> None:
        self._log, self._caller = log, caller
        self.watched: dict[int, Draws] = {}  # by the call's first row
        self.rows: list[int] = []  # all those of the watched calls
        self._first: dict[int, Draws] = {}  # by mark
        self._per_process: Counter[int] = Counter()
        self._n_repeats = 0
        self.is_open = not caller.may_repeat  # to more evidence

    def add(self, rows: list[int], draws: Draws) -> bool:
        """Note a call's draws, if they are still wanted. Returns whether repeats have shown."""
        if not self.is_open or self._per_process[draws.process] == N_WATCHED:
            return False
        self._per_process[draws.process] += 1
        self.watched[rows[0]] = draws
        self.rows += rows
        earlier = [self._first.setdefault(mark, draws) for mark in draws.marks]
        self._n_repeats += any(e is not draws and not e.overlaps(draws) for e in earlier)
        # Half of the places wait for a second worker, which may start long after the first.
        self.is_open = len(self.watched) < N_WATCHED * (1 if draws.process == os.getpid() else 2)
        return self._has_repeats()

    @property
    def message(self) -> str:
        if self._caller.is_seeded:
            return IGNORES_SEED
        has_source = any(draws.marks for draws in self.watched.values())
        return REPEATS if has_source or any(constant_seeds(self._caller.model)) else NO_NOISE

    def suspects(self, rows: Array) -> Array:
        """Those of a batch's rows to probe. Few simulators give cause for any."""
        log, caller = self._log, self._caller
        rows = rows[log.status[rows] == Status.DONE]
        is_unseen = caller.is_seeded or (caller.rows_per_call and self._ignores_rng())
        if not len(rows) or caller.may_repeat or not is_unseen:
            return rows[:0]
        distinct = np.unique(log.outputs[rows], axis=0, return_index=True)[1]
        if len(distinct) == 1:
            return rows[:0]
        if caller.rows_per_call:
            return rows
        n_points = len(np.unique(log.theta[rows], axis=0))
        n_runs = len(np.unique(np.hstack([log.theta[rows], log.outputs[rows]]), axis=0))
        twins_agree = n_runs == n_points < len(rows)
        order = np.argsort(~np.isin(np.arange(len(rows)), distinct), kind="stable")
        return rows[order[: N_PROBED * twins_agree]]

    def _has_repeats(self) -> bool:
        if self._n_repeats >= max(FEWEST_REPEATS, REPEATED_SHARE * len(self.watched)):
            return True
        if not self.needs_twins():
            return False
        rows = list(self.watched)
        runs = np.hstack([self._log.theta[rows], self._log.outputs[rows]])
        _, group, counts = np.unique(runs, axis=0, return_inverse=True, return_counts=True)
        # Fresh draws from a watched generator can give equal counts by chance.
        unseen = [not draws.marks for draws in self.watched.values()]
        return bool((counts[group.ravel()][unseen] > 1).any())

    def needs_twins(self) -> bool:
        if self._caller.rows_per_call or not self._ignores_rng():
            return False
        # Equal outputs at all points are an early return, as of −inf, not repeated numbers.
        return len(np.unique(self._log.outputs[list(self.watched)], axis=0)) > 1

    def _shares_noise(self) -> bool:
        """Whether the opening twins of a vectorised call agree in outputs that are no counts."""
        log = self._log
        if not self._caller.rows_per_call or np.sum(log.status[:N_TWINS] == Status.DONE) < N_TWINS:
            return False
        first, second = log.outputs[:N_TWINS:2], log.outputs[1:N_TWINS:2]
        telling = (first != first.round(6)).all(axis=0) & (np.ptp(first, axis=0) > 0)
        return bool(telling.any() and (first == second).all())

    def warnings(self) -> list[SimulatorWarning]:
        return [SimulatorWarning(doubt)] if (doubt := self._doubt()) else []

    def _doubt(self) -> str | None:
        if self._shares_noise():
            return (
                "The rows of a vectorised call seem to share their random numbers, which makes the "
                "standard errors far too small. Draw for every row, as with size=len(theta)."
            )
        source, remedy = "rng", REMEDY
        if self._caller.is_seeded:
            source, remedy = "its seed", "Make every random number depend on the seed."
        if self._ignores_rng():
            fault = "never used its seed" if self._caller.is_seeded else "never drew from rng"
        elif any(draws.unseeded for draws in self.watched.values()):
            fault = f"draws from a generator of its own as well as from {source}"
        elif call := next(constant_seeds(self._caller.model), None):
            return (
                f"The simulator calls {call}, so it repeats those random numbers in every run, and "
                f"the standard errors leave out their noise. {remedy} If they are meant to be "
                "fixed, as covariates are, draw them once outside the simulator."
            )
        else:
            return None
        return f"The simulator {fault}, so random_state cannot reproduce this fit. {remedy}"

    def _ignores_rng(self) -> bool:
        watched = self.watched.values()
        fewest = 1 if self._caller.rows_per_call else N_TWINS
        return len(watched) >= fewest and not any(draws.used_rng for draws in watched)
