"""The simulations of a fit, planned and finished."""

from enum import IntEnum

import numpy as np

from .._typing import Array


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

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def n_batches(self) -> int:
        return int(self.batch.max(initial=-1)) + 1

    @property
    def n_outputs(self) -> int:
        """Zero until a simulation has finished."""
        return self.outputs.shape[1]

    def count(self, status: Status) -> int:
        return int(np.sum(self.status == status))

    def generator(self, *purpose: int) -> np.random.Generator:
        """Random numbers that depend only on the log's entropy, its length and `purpose`."""
        key = (len(self), *purpose)
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=key))

    def plan(self, theta: Array, seeds: Array | None = None) -> None:
        """Append a batch of simulations that are still to run."""
        n = len(theta)
        if seeds is None:
            seeds = self.generator().integers(2**53, size=n)
        self.batch = np.append(self.batch, np.full(n, self.n_batches))
        self.theta = np.vstack([self.theta, theta])
        self.outputs = np.vstack([self.outputs, np.full((n, self.n_outputs), np.nan)])
        self.seeds = np.append(self.seeds, seeds)
        self.status = np.append(self.status, np.full(n, Status.PLANNED, dtype=np.int8))

    def finish(self, rows: int | slice, values: Array) -> None:
        if not self.n_outputs:
            self.outputs = np.full((len(self), values.shape[-1]), np.nan)
        self.outputs[rows] = values
        self.status[rows] = Status.DONE

    def add_finished(self, theta: Array, outputs: Array) -> None:
        """Append runs that were made elsewhere."""
        self.plan(theta, seeds=np.full(len(theta), -1))
        self.finish(slice(len(self) - len(theta), None), outputs)

    def finished(self, last_batch: float = np.inf) -> tuple[Array, Array]:
        """Parameters and outputs of the successful simulations up to a batch."""
        rows = (self.status == Status.DONE) & (self.batch <= last_batch)
        return self.theta[rows], self.outputs[rows]
