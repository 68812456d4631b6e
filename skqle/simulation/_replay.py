"""Repeating known runs, to see that workers and reused simulations have the user's model."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from .._base.exceptions import SimulationError
from .._base.typing import Array
from ._calls import Aligner, Call, Job, Outcome, Row
from ._chunks import chunks
from ._records import ParameterSpace, SimulationLog, Status, Verdict
from ._workers import Outcomes, forked, thread_limits

# The fewest and the most runs to repeat. Counts agree by chance, so they need more.
N_CONTINUOUS, N_DISCRETE = (1, 3), (3, 10)
QUICK_SECONDS = 2.0  # after which the fewest will do
ROUNDING = 1e-6  # relative; sums and solvers vary with the processor and the number of threads
SLOWER = 10  # times as long as a worker, plus that many seconds, may a repeat take

OTHER_MODEL = (
    "The workers run another model than this process: at {}, they give other output. Their runs "
    "were discarded. They lack something that was set here and cannot be sent, such as a setting "
    "of an installed or compiled library, or on a cluster a file, a version or an environment "
    "variable. Set it inside the simulator, or pass it with functools.partial, or set n_jobs=1 "
    "and no timeout."
)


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


def compare(known: Outcome, repeat: Callable[[], Outcome]) -> Verdict:
    """Another output means another model only if the simulator agrees with itself."""
    first, evidence = repeat(), Evidence()
    if all(run.values is None for run in first.runs()):
        return Verdict.FAILED
    if _agree(known, first):
        return Verdict.SAME
    if first.draws is not None and first.draws.unseeded:
        return Verdict.RANDOM
    while not evidence.is_enough:
        start = time.monotonic()
        again = repeat()
        if all(run.values is None for run in again.runs()) or not _agree(first, again):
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
                if self.is_open and _has_values(outcome):
                    start = time.monotonic()
                    seconds = SLOWER * (start - began + 1)
                    with forked(job, seconds, thread_limits(n_jobs)) as run:
                        verdict = compare(outcome, lambda: run(call_of(outcome.row)))  # noqa: B023
                    if verdict is Verdict.OTHER:
                        raise OtherModel(np.ravel(outcome.row)[0])
                    self.verdict = verdict
                    self.evidence.add(outcome, time.monotonic() - start)
                yield outcome

    def warnings(self) -> list[str]:
        if self.verdict is Verdict.SAME:
            return []
        return [
            "The workers may run another model than this process. That could not be checked "
            f"here, since {self.verdict.value}. Set up any libraries inside the simulator."
        ]


class OtherModel(Exception):
    """Its argument is the row that showed it."""

    def explained(self, log: SimulationLog, space: ParameterSpace) -> SimulationError:
        row = self.args[0]
        where = f"{space.describe(log.theta[row])} with seed {log.seeds[row]}"
        return SimulationError(OTHER_MODEL.format(where))


def replay_log(
    log: SimulationLog, space: ParameterSpace, rows_per_call: int, run: Callable[[Row], Outcome]
) -> Verdict:
    """Whether the simulator still gives the outputs that the log holds."""
    evidence = Evidence()
    for call in _telling_calls(log, space, rows_per_call):
        start, known = time.monotonic(), Outcome(call, log.outputs[call], log.names)
        if (verdict := compare(known, lambda: run(call))) is not Verdict.SAME:  # noqa: B023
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


def _has_values(outcome: Outcome) -> bool:
    return any(run.values is not None and np.isfinite(run.values).any() for run in outcome.runs())


def _agree(known: Outcome, repeated: Outcome) -> bool:
    for ours, theirs in zip(known.runs(), repeated.runs()):
        if ours.values is None or theirs.values is None:
            continue
        try:
            values = Aligner().align(theirs.values, theirs.names, ours.names)[0]
        except ValueError:
            return False
        if not _are_close(ours.values, values):
            return False
    return True


def _are_close(a: Array, b: Array) -> bool:
    if len(a) != len(b):  # a lone −inf stands for any length
        return bool(np.isneginf(np.r_[a, b]).all())
    largest = np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, rtol=ROUNDING, atol=ROUNDING**2 * largest, equal_nan=True)
