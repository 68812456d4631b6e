"""The simulations of a fit, planned and finished."""

from collections import Counter
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..._base.checks import quoted
from ..._base.labels import positions
from ..._base.typing import Array
from ..._numerics import ParameterSpace

UNRECORDED = "the reason was not recorded"  # as in stores of skqle 0.1.0


class Recorder(Protocol):
    """What a log needs of a store."""

    def write(self, rows: Iterable[int], *, with_meta: bool = False) -> None: ...


class Status(IntEnum):
    PLANNED = 0
    DONE = 1
    FAILED = 2


class SimulationLog:
    """Simulations in the order they were planned, in numbered batches.

    A batch's points and seeds follow from `entropy`, its number and the batches before it. So
    neither the workers nor an interruption can change what is simulated.
    """

    def __init__(self, parameters: list[str], entropy: int) -> None:
        self.parameters = parameters
        self.entropy = entropy
        self.names: list[str] | None = None  # of the outputs, if the simulator gives any
        self.theta = np.empty((0, len(parameters)))
        self.outputs = np.empty((0, 0))
        self.seeds = np.empty(0, dtype=np.int64)
        self.batch = np.empty(0, dtype=np.int64)
        self.status = np.empty(0, dtype=np.int8)
        self.ids = np.empty(0, dtype=np.int64)  # with gaps, where a user deleted rows of a store
        self.next_id = 0
        self.reasons: dict[int, str] = {}  # of the failures, by row
        self.notes: dict[str, Any] = {}  # what is known of the runs' origin, as JSON values
        self.store: Recorder | None = None  # records every change, while a fit has one open

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def n_batches(self) -> int:
        return int(self.batch.max(initial=-1)) + 1

    @property
    def n_outputs(self) -> int:
        """Zero until a simulation has finished."""
        return self.outputs.shape[1]

    @property
    def n_calls(self) -> int:
        """Of the simulator so far. Runs made elsewhere have no seed and do not count."""
        return int(np.sum((self.status != Status.PLANNED) & (self.seeds >= 0)))

    def conflict(self, space: ParameterSpace) -> str | None:
        """Why these simulations cannot be mixed with ones from `space`, if they cannot."""
        if self.parameters != space.names:
            theirs, ours = quoted(self.parameters), quoted(space.names)
            order = " in that order" * (sorted(self.parameters) == sorted(space.names))
            return f"has the parameters {theirs}{order}, but bounds has {ours}"
        for name, column in zip(space.names, self.theta.T):
            if name in space.fixed and (column != space.fixed[name]).any():
                return f"has other values of the fixed parameter {name!r}"
        return None

    def count(self, status: Status) -> int:
        return int(np.sum(self.status == status))

    def generator(self, *purpose: int) -> np.random.Generator:
        """Random numbers that depend only on the log's entropy, its next id and `purpose`."""
        key = (self.next_id, *purpose)
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))

    def plan(self, theta: Array, seeds: Array | None = None) -> None:
        """Append a batch of simulations that are still to run."""
        seeds = self.generator().integers(2**53, size=len(theta)) if seeds is None else seeds
        rows = self._append(theta, seeds)
        if self.store is not None:
            self.store.write(rows, with_meta=True)

    def note(self, key: str, value: Any) -> None:
        if value != self.notes.get(key):
            self.notes[key] = value
            if self.store is not None:
                self.store.write([], with_meta=True)

    def fits(self, values: Array) -> bool:
        """Whether an output has the others' length. A lone −inf stands for any length."""
        if len(values) == self.n_outputs or not self.n_outputs or values.tolist() == [-np.inf]:
            return True
        return self.n_outputs == 1 and bool((self.finished()[1] == -np.inf).all())

    def finish(self, row: int, values: Array) -> None:
        is_first = self._widen(len(values))
        self.outputs[row], self.status[row] = values, Status.DONE
        if self.store is not None:
            self.store.write([row], with_meta=is_first)

    def fail(self, row: int, reason: str) -> None:
        self.reasons[row] = reason
        self.mark([row], Status.FAILED)

    def mark(self, rows: list[int], status: Status) -> None:
        self.status[rows] = status
        if self.store is not None:
            self.store.write(rows)

    def add_finished(self, theta: Array, outputs: Array, names: list[str]) -> None:
        """Append runs that were made elsewhere, except those that the log already holds."""
        if self.names is not None:
            outputs = outputs[:, positions(names, self.names, "simulations")]
        elif not self.n_outputs:
            self.names = names
        new = self._are_new(theta, outputs)
        if any(new):
            self._widen(outputs.shape[1])
            rows = self._append(theta[new], np.full(sum(new), -1))
            self.outputs[rows], self.status[rows] = outputs[new], Status.DONE
            if self.store is not None:
                self.store.write(rows, with_meta=True)

    def finished(self, last_batch: float = np.inf) -> tuple[Array, Array]:
        """Parameters and outputs of the successful simulations up to a batch."""
        rows = (self.status == Status.DONE) & (self.batch <= last_batch)
        return self.theta[rows], self.outputs[rows]

    def to_frame(self) -> pd.DataFrame:
        """The finished simulations, indexed by batch and seed; the seed is −1 if it is unknown."""
        done = self.status == Status.DONE
        index = pd.MultiIndex.from_arrays([self.batch, self.seeds], names=["batch", "seed"])[done]
        columns = self.parameters + (self.names or default_names(self.n_outputs))
        return pd.DataFrame(np.hstack(self.finished()), index.remove_unused_levels(), columns)

    def reason(self, row: int) -> str:
        return self.reasons.get(row, UNRECORDED)

    def failures(self) -> pd.DataFrame:
        """The skipped runs, and those of an outage, which are planned again."""
        skipped = np.flatnonzero(self.status == Status.FAILED).tolist()
        rows = sorted({*skipped, *(r for r in self.reasons if self.status[r] == Status.PLANNED)})
        reasons = pd.Series(map(self.reason, rows), dtype=str)
        about = pd.DataFrame({"seed": self.seeds[rows], "reason": reasons})
        return pd.concat([pd.DataFrame(self.theta[rows], columns=self.parameters), about], axis=1)

    def _are_new(self, theta: Array, outputs: Array) -> list[bool]:
        """Each run in the log cancels one equal run; more equal ones are replicates."""
        held = Counter((a.tobytes(), b.tobytes()) for a, b in zip(*self.finished()))
        new = []
        for run in ((a.tobytes(), b.tobytes()) for a, b in zip(theta, outputs)):
            new.append(held[run] <= 0)
            held[run] -= 1
        left_out = {point for point, _ in +held}
        if any(point in left_out for point, _ in -held):
            raise ValueError(
                "simulations has other statistics than the earlier runs at the same points. If "
                "they are replicates, pass them together with the earlier ones. If they are "
                "corrections, start afresh: set warm_start=False, or use another store."
            )
        return new

    def _append(self, theta: Array, seeds: Array) -> range:
        n = len(theta)
        self.ids = np.append(self.ids, self.next_id + np.arange(n))
        self.next_id += n
        self.batch = np.append(self.batch, np.full(n, self.n_batches))
        self.theta = np.vstack([self.theta, theta])
        self.outputs = np.vstack([self.outputs, np.full((n, self.n_outputs), np.nan)])
        self.seeds = np.append(self.seeds, seeds)
        self.status = np.append(self.status, np.full(n, Status.PLANNED, dtype=np.int8))
        return range(len(self) - n, len(self))

    def _widen(self, size: int) -> bool:
        """Make room once the outputs' length is known; only lone −inf can have come before."""
        if size <= self.n_outputs:
            return False
        self.outputs = np.full((len(self), size), np.nan)
        self.outputs[self.status == Status.DONE] = -np.inf
        return True


def default_names(n_outputs: int) -> list[str]:
    return [f"s{j}" for j in range(n_outputs)]
