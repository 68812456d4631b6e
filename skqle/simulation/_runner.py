"""Running the planned simulations of a log, and checking what comes back."""

import os
import uuid
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np

from .._base.checks import check_n_jobs, quoted
from .._base.exceptions import SimulationError, StoreError
from .._base.typing import Array
from ..exceptions import SimulatorWarning
from ._calls import (
    Aligner,
    Call,
    Job,
    Outcome,
    Row,
    UnusableOutput,
    as_caller,
    names_to_log,
    widened,
)
from ._chunks import chunks
from ._errors import Fault, crash_error, other_model_error, run_error
from ._records import ParameterSpace, SimulationLog, Status, Verdict
from ._repeats import N_TWINS, RepeatCheck, with_twins
from ._replay import OtherModel, WorkerCheck, replay_log
from ._workers import Outcomes, WorkerDied, run_calls, shares_memory

Errors = list[SimulationError]

# Failures before any success. A simulator that works in a fifth of the box reaches this number
# in about one fit in 400, as the first runs come in pairs.
MOST_FAILURES = 30
# A later batch is an outage if it has so many runs, and all fail against such odds.
SMALLEST_OUTAGE, OUTAGE_CHANCE = 10, 1e-9


@dataclass
class Runner:
    """Calls the simulator for a log's planned rows and checks what comes back."""

    job: Job
    space: ParameterSpace
    log: SimulationLog
    _: KW_ONLY
    n_jobs: int | None = None
    skip_failures: bool = False
    progress: bool = True
    allow_minus_inf: bool = False
    names: list[str] | None = None  # of the outputs, for a simulator that gives none
    check_outputs: Callable[[list[str] | None, int], None] | None = None
    probes: bool = True  # whether to repeat calls, if need be, to see that seeds have an effect
    workers: WorkerCheck = field(default_factory=WorkerCheck)  # shared with later runners
    raw: dict[int, Any] = field(default_factory=dict, init=False)  # outputs of a raw job, by row
    _repeats: RepeatCheck = field(init=False)
    _aligner: Aligner = field(default_factory=Aligner, init=False)
    _name: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)
    _unchecked: list[int] = field(default_factory=list, init=False)  # rows, until workers pass
    _has_succeeded: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        check_n_jobs(self.n_jobs)
        caller = as_caller(self.job.simulator, self.space.names, self.space.integer)
        self.job = self.job._replace(simulator=caller)
        self._repeats = RepeatCheck(self.log, caller)

    def run(self, rows: Array, on_result: Callable[[int], Any], is_last: bool = True) -> None:
        """Simulate `rows`. Whatever happens, the log keeps those that finished.

        Unless the batch `is_last`, it may fail as a whole while a success is still to be hoped for.
        """
        errors: Errors = []
        for row in rows[~self.space.allows(self.log.theta[rows])][:1]:
            raise SimulationError(
                f"A simulation is planned at {self.space.describe(self.log.theta[row])}, where the "
                "constraint is false. It must give the same answer whenever it gets the same point."
            )
        rest = rows
        # The log's twins speak only for the simulator and the workers that made them.
        if self.log.n_calls and not self._repeats.watched and not self.job.caller.rows_per_call:
            self._run(rows[:N_TWINS].tolist(), errors, on_result)
            rest = rows[N_TWINS:]
            if self._repeats.needs_twins():
                self.log.theta[rest] = with_twins(self.log.theta[rest])
        self._run(self._calls(rest), errors, on_result, rest)
        # Run singly, the rows of a vectorised call that failed show which of them were at fault.
        self._run(rest[self.log.status[rest] == Status.PLANNED].tolist(), errors, on_result)
        if errors and len(errors) == len(rows) and len(lost := self._outage(rows, is_last)):
            self.log.mark(lost.tolist(), Status.PLANNED)
            n_batches = len(np.unique(self.log.batch[lost]))
            batches = "a batch" if n_batches == 1 else f"the first {n_batches} batches"
            message = f"All {len(lost)} simulations of {batches} failed. {errors[0]}"
            raise SimulationError(message) from errors[0]
        if self.probes and len(suspects := self._repeats.suspects(rows)):
            self.probes = False
            if self._ignores_seeds(suspects):
                self.log.mark(rows.tolist(), Status.PLANNED)
                raise SimulationError(self._repeats.message)

    def warnings(self) -> list[SimulatorWarning]:
        """What the user should know about the simulations."""
        return self._repeats.warnings() + self.workers.warnings()

    def replay(self) -> Verdict:
        """Repeat a few of the log's runs where the new ones will be made."""

        def run(call: Row, shift: int) -> Outcome:
            (outcome,) = self._outcomes([call], self.log.seeds + shift, watch=True)
            return outcome

        return replay_log(self.log, self.space, self.job.caller.rows_per_call, run)

    def _calls(self, rows: Array) -> list[Row]:
        size = self.job.caller.rows_per_call
        return list(chunks(self.log, self.space, rows, size)) if size else rows.tolist()

    def _run(
        self, calls: list[Row], errors: Errors, on_result: Callable[[int], Any], rows: Any = ()
    ) -> None:
        """After a failure that is not skipped no call starts, but those under way are kept.

        Of vectorised calls only `rows` are logged.
        """
        if not calls:
            return
        wanted = takewhile(lambda _: self.skip_failures or not errors, calls)
        is_wanted = np.isin(np.arange(len(self.log)), rows)
        is_remote = self._leaves_process()
        with closing(self._outcomes(wanted, self.log.seeds)) as outcomes:
            for outcome in outcomes:
                if self.workers.is_open and is_remote:
                    self._unchecked += np.ravel(outcome.row).tolist()
                if isinstance(outcome.row, np.ndarray):
                    errors += self._accept_many(outcome, is_wanted[outcome.row])
                    on_result(int(np.sum(self.log.status[outcome.row] != Status.PLANNED)))
                else:
                    errors += self._accept(outcome, outcome.row)
                    on_result(1)
                if outcome.draws is not None:
                    self._watch(outcome)
        if errors and not self.skip_failures:
            raise errors[0]

    def _outcomes(self, calls: Iterable[Row], seeds: Array, watch: bool = False) -> Outcomes:
        log, parent, n_jobs, skip = self.log, os.getpid(), self.n_jobs, self.skip_failures

        def call_of(row: Row, watch: bool = True) -> Call:
            return row, log.theta[row], seeds[row].item(0), watch, parent

        sent = (call_of(row, watch or self._repeats.is_open) for row in calls)
        singly = log.store is not None  # a result that waits for others is not in the store yet
        outcomes = run_calls(self.job, sent, len(seeds), n_jobs, singly, skip, self._name)
        if self._leaves_process():
            outcomes = self.workers.checked(outcomes, self.job, call_of, n_jobs)
        try:
            yield from outcomes
        except WorkerDied as death:
            raise crash_error(death, log, self.space, skip) from death.__cause__
        except OtherModel as other:
            log.mark(self._unchecked, Status.PLANNED)
            raise other_model_error(other.args[0], log, self.space) from None

    def _leaves_process(self) -> bool:
        return self.job.timeout is not None or not shares_memory(self.n_jobs)

    def _accept(self, outcome: Outcome, call: Row) -> Errors:
        """Log the outcome of a run, and return its error if it has one."""
        if outcome.raw is not None:
            self.raw[outcome.row] = outcome.raw
        if outcome.raw is not None and self.job.raw:
            self.log.mark([outcome.row], Status.DONE)
            return []
        try:
            values = self._checked_values(outcome)
        except Fault as fault:
            if self.skip_failures:
                self.log.fail(outcome.row, " ".join(str(fault).split()))
            return [run_error(fault, outcome.row, call, self.log, self.space, self.job.caller)]
        if not self.log.n_outputs:
            if self.check_outputs is not None:
                self.check_outputs(outcome.names, len(values))
            self.log.names = names_to_log(outcome.names, self.names)
        if outcome.sizes:
            self.log.note("sizes", widened(self.log.notes.get("sizes", {}), outcome.sizes))
        self.log.finish(outcome.row, values)
        self._has_succeeded = True
        return []

    def _accept_many(self, outcome: Outcome, is_wanted: Array) -> Errors:
        """As `_accept`, for a vectorised call. One that failed as a whole stays planned."""
        call, values, log = outcome.row, outcome.values, self.log
        if outcome.error is not None:
            error = run_error(Fault.of(outcome.error), None, call, log, self.space, self.job.caller)
            if isinstance(outcome.error, UnusableOutput):  # no other point would fare better
                raise error
            return [] if self.skip_failures else [error]
        if values is None:
            runs = (run for run, keep in zip(outcome.runs(), is_wanted) if keep)
            return [error for run in runs for error in self._accept(run, call)]

        def singly(places: Array) -> Errors:
            runs = (Outcome(int(call[i]), values[i], outcome.names) for i in places)
            return [error for run in runs for error in self._accept(run, call)]

        # One sound run goes through every check. The others have its length and its names.
        is_sound = self._are_usable(values).all(axis=1)
        first, rest = np.split(np.flatnonzero(is_wanted & is_sound), [1])
        errors = singly(first)
        if errors or values.shape[1] != log.n_outputs:
            errors += singly(rest)
        else:
            order = self._aligner.align(np.arange(log.n_outputs), outcome.names, log.names)[0]
            log.outputs[call[rest]] = values[rest][:, order]
            log.mark(call[rest].tolist(), Status.DONE)
        return errors + singly(np.flatnonzero(is_wanted & ~is_sound))

    def _watch(self, outcome: Outcome) -> None:
        rows = np.atleast_1d(outcome.row)
        rows = rows[self.log.status[rows] == Status.DONE].tolist()
        if rows and outcome.draws and not self.job.raw and self._repeats.add(rows, outcome.draws):
            self.log.mark(self._repeats.rows, Status.PLANNED)
            raise SimulationError(self._repeats.message)

    def _ignores_seeds(self, rows: Array) -> bool:
        """Whether these runs, or one vectorised call of them, come out the same under new seeds."""
        log, found = self.log, []
        for call in self._calls(rows)[: 1 if self.job.caller.rows_per_call else None]:
            (outcome,) = self._outcomes([call], log.seeds + 1)
            for run in outcome.runs():
                if run.values is not None and log.status[run.row] == Status.DONE:
                    if not np.array_equal(np.unique(run.values), np.unique(log.outputs[run.row])):
                        return False
                    found.append(run.values.tobytes())
        return len(set(found)) > 1

    def _outage(self, rows: Array, is_last: bool) -> Array:
        """After all `rows` have failed: the runs that were lost to an outage, if it is one."""
        n_done, failed = self.log.count(Status.DONE), self.log.status == Status.FAILED
        if not n_done:
            return np.flatnonzero(failed) if is_last or failed.sum() >= MOST_FAILURES else rows[:0]
        n, n_earlier = len(rows), failed.sum() - len(rows)
        rate = (n_earlier + 1) / (n_done + n_earlier + 1)
        return rows if n >= SMALLEST_OUTAGE and rate**n < OUTAGE_CHANCE else rows[:0]

    def _are_usable(self, values: Array) -> Array:
        return values < np.inf if self.allow_minus_inf else np.isfinite(values)

    def _checked_values(self, outcome: Outcome) -> Array:
        values, log = outcome.values, self.log
        if values is None:
            raise Fault.of(outcome.error)
        try:
            values, names = self._aligner.align(values, outcome.names, log.names)
        except ValueError as error:
            raise self._mismatch(str(error).rstrip(".")) from None
        if not log.fits(values):
            fault = f"the length of its output changed from {log.n_outputs} to {len(values)}"
            raise self._mismatch(fault)
        if not (usable := self._are_usable(values)).all():
            bad = np.flatnonzero(~usable)
            where = quoted(names[i] for i in bad) if names else f"entry {bad[0]}"
            value = "NaN" if np.isnan(values[bad[0]]) else values[bad[0]]
            raise Fault(f"it returned {value} for {where}")
        return values

    def _mismatch(self, fault: str) -> Exception:
        """If the very first output differs from a store's, the store is of other statistics."""
        if self.log.store is None or self._has_succeeded:
            return Fault(fault)
        return StoreError(
            f"The store is from a simulator with other statistics: {fault}. Use another path."
        )
