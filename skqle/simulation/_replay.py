"""Repeating known runs, to see that workers and reused simulations have the user's model."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from .._base.typing import Array
from ..exceptions import SimulatorWarning
from ._calls import Aligner, Call, Job, Outcome, Row
from ._chunks import chunks
from ._records import ParameterSpace, SimulationLog, Status, Verdict
from ._workers import Outcomes, forked, thread_limits

# The fewest and the most runs to repeat. Counts agree by chance, so they need more.
N_CONTINUOUS, N_DISCRETE = (1, 3), (3, 10)
QUICK_SECONDS = 2.0  # after which the fewest will do
ROUNDING = 1e-6  # relative; sums and solvers vary with the processor and the number of threads
NOISE_SHARE = 0.01  # of what another seed changes; more is no rounding, whatever the output's size
SLOWER = 10  # times as long as a worker, plus that many seconds, may a repeat take


@dataclass
class Evidence:
    """Counts the repeats, which may take an hour each."""

    n_runs: int = 0
    seconds: float = 0.0
    is_discrete: bool = True

    def add(self, known: Outcome, seconds: float) -> None:
        outputs = [run.values for run in known.runs() if run.values is not None]
        self.n_runs, self.seconds = self.n_runs + len(outputs), self.seconds + seconds
        self.is_discrete &= all((values == values.round(6)).all() for values in outputs)

    @property
    def is_enough(self) -> bool:
        fewest, most = N_DISCRETE if self.is_discrete else N_CONTINUOUS
        return self.n_runs >= (most if self.seconds < QUICK_SECONDS else fewest)


def compare(known: Outcome, repeat: Callable[[int], Outcome]) -> Verdict:
    """Another output means another model only if the simulator agrees with itself.

    `repeat(k)` makes the call again, with k added to its seed.
    """
    first, evidence = repeat(0), Evidence()
    if not _has_output(first):
        return Verdict.FAILED
    if _agree(known, first, repeat):
        return Verdict.SAME
    if first.draws is not None and first.draws.unseeded:
        return Verdict.RANDOM
    while not evidence.is_enough:
        start = time.monotonic()
        if not _has_output(again := repeat(0)) or not _agree(first, again, repeat):
            return Verdict.RANDOM
        evidence.add(again, time.monotonic() - start)
    return Verdict.OTHER


@dataclass
class WorkerCheck:
    """Repeats the workers' first runs with the state of this process, while they work on."""

    evidence: Evidence = field(default_factory=Evidence)
    verdict: Verdict = Verdict.SAME

    @property
    def is_open(self) -> bool:
        return self.verdict is Verdict.SAME and not self.evidence.is_enough

    def checked(
        self, outcomes: Outcomes, job: Job, call_of: Callable[[Row], Call], n_jobs: int | None
    ) -> Outcomes:
        """The outcomes, up to one of another model, for which `OtherModel` is raised."""
        began = time.monotonic()
        with closing(outcomes):
            for outcome in outcomes:
                if self.is_open and _is_telling(outcome):
                    start = time.monotonic()
                    seconds = SLOWER * (start - began + 1)
                    with forked(job, seconds, thread_limits(n_jobs)) as run:
                        verdict = compare(outcome, partial(_reseeded, run, call_of(outcome.row)))
                    if verdict is Verdict.OTHER:
                        raise OtherModel(np.ravel(outcome.row)[0])
                    self.verdict = verdict
                    self.evidence.add(outcome, time.monotonic() - start)
                yield outcome

    def warnings(self) -> list[SimulatorWarning]:
        if self.verdict is Verdict.SAME:
            return []
        return [
            SimulatorWarning(
                "The workers may run another model than this process. That could not be checked "
                f"here, since {self.verdict.value}. Set up any libraries inside the simulator."
            )
        ]


class OtherModel(Exception):
    """Its argument is the row that showed it."""


def replay_log(
    log: SimulationLog,
    space: ParameterSpace,
    rows_per_call: int,
    run: Callable[[Row, int], Outcome],
) -> Verdict:
    """Whether the simulator still gives the outputs that the log holds."""
    evidence = Evidence()
    for call in _telling_calls(log, space, rows_per_call):
        start, known = time.monotonic(), Outcome(call, log.outputs[call], log.names)
        if (verdict := compare(known, partial(run, call))) is not Verdict.SAME:
            return verdict
        evidence.add(known, time.monotonic() - start)
        if evidence.is_enough:
            break
    return Verdict.SAME if evidence.n_runs else Verdict.FAILED


def _telling_calls(log: SimulationLog, space: ParameterSpace, size: int) -> Iterator[Row]:
    """The latest run, which is near the estimate, and then the extremes, where limits show."""
    usable = (log.status == Status.DONE) & (log.seeds >= 0) & space.contains(log.theta)
    usable[usable] = space.allows(log.theta[usable])
    if not len(rows := np.flatnonzero(usable)):
        return
    if size:  # a call's rows share a generator, so none may have been deleted
        gaps = np.flatnonzero(np.diff(log.ids, prepend=-1, append=log.next_id) > 1)
        beside = log.batch[np.r_[gaps - 1, gaps].clip(0, len(log) - 1)]
        for batch in np.setdiff1d(log.batch[rows], beside)[::-1]:
            members = np.flatnonzero(log.batch == batch)
            yield from (call for call in chunks(log, space, members, size) if usable[call].all())
        return
    outputs = log.outputs[rows]
    extremes = np.column_stack([outputs.argmax(axis=0), outputs.argmin(axis=0)]).ravel()
    order = np.r_[rows[-1], rows[extremes], rows[::-1]]
    is_finite = np.isfinite(log.outputs[order]).any(axis=1)  # an early return shows little
    yield from dict.fromkeys(np.r_[order[is_finite], order].tolist())


def _reseeded(run: Callable[[Call], Outcome], call: Call, shift: int) -> Outcome:
    row, theta, seed, watch, parent = call
    return run((row, theta, seed + shift, watch, parent))


def _has_output(outcome: Outcome) -> bool:
    return any(run.values is not None for run in outcome.runs())


def _is_telling(outcome: Outcome) -> bool:
    return any(run.values is not None and np.isfinite(run.values).any() for run in outcome.runs())


def _agree(known: Outcome, repeated: Outcome, repeat: Callable[[int], Outcome]) -> bool:
    """Whether they differ only by rounding, which is small beside the output and beside its noise.

    The noise matters if the output has a large offset. It takes two runs, which equality spares.
    """
    reseeded = cache(lambda: [repeat(shift).runs() for shift in (1, 2)])
    for i, (ours, theirs) in enumerate(zip(known.runs(), repeated.runs())):
        if ours.values is None or theirs.values is None:
            continue
        a, b = ours.values, _values_like(theirs, ours)
        is_off = ~np.isclose(a, b, 0, ROUNDING**2 * np.abs(a[np.isfinite(a)]).max(initial=0), True)
        if not np.allclose(a[is_off], b[is_off], ROUNDING, 0):
            return False
        if is_off.any():
            others = [_values_like(runs[i % len(runs)], ours)[is_off] for runs in reseeded()]
            noise = np.fmax(*np.abs(others - b[is_off]))
            if ((noise > 0) & (np.abs(a[is_off] - b[is_off]) > NOISE_SHARE * noise)).any():
                return False
    return True


def _values_like(run: Outcome, like: Outcome) -> Array:
    """In the order of `like`; NaN if the run failed, or has other outputs."""
    assert like.values is not None
    shape = like.values.shape
    with suppress(ValueError):
        if run.values is not None:
            values = Aligner().align(run.values, run.names, like.names)[0]
            # A lone −inf stands for any length.
            return np.full(shape, -np.inf) if np.isneginf(values).all() else values.reshape(shape)
    return np.full(shape, np.nan)
