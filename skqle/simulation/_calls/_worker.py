"""One call of the simulator. This runs in the workers, so it imports only NumPy."""

import os
import pickle
import threading
import traceback
from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from ..._base.typing import Array
from ._caller import Caller
from ._output import as_vector
from ._rows import as_block, split_rows
from ._sizes import Sizes, sizes_of
from ._sources import Draws, Watch

SimulatorLike = Callable[[Array, np.random.Generator], Any]
Row = Any  # a row of the log, or an array of those that share a vectorised call
Call = tuple[Row, Array, int, bool, int]  # the arguments of `Job.run`


class Outcome(NamedTuple):
    """What one call gave: values with their names, if any, or an error.

    A vectorised call gives a row of values for each run, or else an outcome for each.
    """

    row: Row
    values: Array | None = None
    names: list[str] | None = None
    error: BaseException | None = None
    draws: Draws | None = None  # if the call was watched
    sizes: Sizes | None = None  # of the raw data, if there are statistics
    raw: Any = None  # the output as it came, if the job asks for that
    each: "list[Outcome] | None" = None

    def runs(self) -> "list[Outcome]":
        """An outcome for each run of the call."""
        if self.each is not None:
            return self.each
        if not np.ndim(self.row) or self.values is None:
            return [self]
        return [Outcome(row, v, self.names) for row, v in zip(self.row.tolist(), self.values)]


class Job(NamedTuple):
    """A simulator, and the function that turns its raw data into statistics."""

    simulator: Any  # a runner makes it a `Caller`
    statistics: Callable[[Any], Any] | None = None
    raw: bool = False  # whether to return the output as it comes, and not as a vector
    also: Callable[[Any], Any] | None = None  # of the raw data; its value comes back as `raw`

    @property
    def caller(self) -> Caller:
        is_ready = isinstance(self.simulator, Caller)
        return self.simulator if is_ready else Caller.plain(self.simulator)

    @property
    def functions(self) -> dict[str, Any]:
        return {"simulator": self.caller.model, "statistics": self.statistics}

    @property
    def timeout(self) -> float | None:
        """Seconds after which a call is to be ended from outside."""
        return self.caller.timeout

    def run(self, row: Row, theta: Array, seed: int, watch: bool, parent: int) -> Outcome:
        """Call the simulator once. With `watch`, also note where the random numbers came from.

        An exception is returned, not raised, so that it cannot discard other finished calls.
        """
        rng, caller = np.random.default_rng(seed), self.caller
        watcher = Watch(self.functions, rng) if watch else None
        try:
            if theta.ndim == 1:
                outcome = self._one(row, caller(theta.copy(), rng))
            else:
                outcome = self._many(row, caller.call(theta.copy(), rng), parent)
        except (Exception, SystemExit) as error:
            return _failed(row, error, parent)
        if watcher is None:
            return outcome
        draws = watcher.draws()
        used_rng = draws.used_rng and not caller.ignores_seed
        return outcome._replace(draws=draws._replace(used_rng=used_rng))

    def _one(self, row: int, output: Any) -> Outcome:
        if isinstance(output, Exception):  # so one run of a vectorised call fails alone
            raise output
        sizes, extra = None, None
        if output is not None and self.also is not None:
            extra = self.also(deepcopy(output))
        if output is not None and self.statistics is not None:
            sizes = sizes_of(output)
            output = self.statistics(output)
        if self.raw and output is not None:
            return Outcome(row, np.empty(0), raw=output)
        return Outcome(row, *as_vector(output), sizes=sizes, raw=extra)

    def _many(self, rows: Array, output: Any, parent: int) -> Outcome:
        is_final = self.statistics is None and self.also is None and not self.raw
        if is_final and (block := as_block(output, len(rows))):
            return Outcome(rows, *block)
        each = []
        for row, result in zip(rows.tolist(), split_rows(output, len(rows))):
            try:
                each.append(self._one(row, result))
            except (Exception, SystemExit) as error:
                each.append(_failed(row, error, parent))
        return Outcome(rows, each=each)


def _failed(row: Row, error: BaseException, parent: int) -> Outcome:
    is_here = os.getpid() == parent
    is_main = is_here and threading.current_thread() is threading.main_thread()
    if is_main and isinstance(error, SystemExit):  # it may be the user's signal handler
        raise error
    return Outcome(row, error=error if is_here else _portable(error))


def _portable(error: BaseException) -> BaseException:
    """The error in a form that survives the trip from a worker, with its traceback as a note."""
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error
