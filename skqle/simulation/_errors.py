"""The errors that tell the user which run failed, and how to repeat it."""

from typing import Self

import numpy as np
import pandas as pd

from .._base.exceptions import LostRun, SimulationError
from ._calls import Caller, ProgramFailed, Row, UnusableOutput, by_name, seed_advice
from ._records import ParameterSpace, SimulationLog
from ._workers import KEPT, WorkerDied

MAX_NAMED = 16  # calls in the message about a crash


class Fault(Exception):
    """What was wrong with a run, as a clause: "it returned NaN"."""

    @classmethod
    def of(cls, cause: BaseException | None) -> Self:
        is_worded = isinstance(cause, UnusableOutput | LostRun | ProgramFailed)
        fault = cls(str(cause) if is_worded else f"it raised {cause!r}")
        fault.__cause__ = cause
        return fault


def run_error(
    fault: Fault,
    row: int | None,
    call: Row,
    log: SimulationLog,
    space: ParameterSpace,
    caller: Caller,
) -> SimulationError:
    """The error for a row of a call, or without `row` for a whole vectorised call."""
    theta, seed = by_name(log.theta[call], space.names, space.integer), log.seeds[call].item(0)
    if np.ndim(call):
        where = f"in a call of {len(call)} rows with seed {seed}"
        if row is not None:
            place = np.searchsorted(call, row)
            where = f"at {space.describe(log.theta[row])}, row {place} {where}"
        repeat = "pass this error's attribute theta, and rng=numpy.random.default_rng(seed)"
    else:
        where = f"at {_describe(call, log, space)}"
        repeat = "pass rng=numpy.random.default_rng(seed)"
    cause, advice = fault.__cause__, ""
    if cause and not (caller.is_seeded or isinstance(cause, UnusableOutput | LostRun)):
        advice = seed_advice(caller.model, space.names, cause)
    end = "\n" if isinstance(cause, ProgramFailed) else ". "
    error = SimulationError(
        f"The simulator failed {where}: {fault}{end}To repeat the call, {repeat}.{advice} Finished "
        "simulations are kept: fix the simulator or the bounds and fit again with the same store "
        "or warm_start=True, or set on_error='skip'."
    )
    error.__cause__ = cause
    if np.ndim(call):
        vars(error).update(theta=pd.DataFrame(theta), seed=seed)
    return error


def crash_error(
    death: WorkerDied, log: SimulationLog, space: ParameterSpace, is_skipping: bool
) -> SimulationError:
    rows = [row for call in death.rows for row in np.ravel(call)]
    calls = "; ".join(_describe(row, log, space) for row in rows[:MAX_NAMED])
    if len(rows) > MAX_NAMED:
        calls += f"; and {len(rows) - MAX_NAMED} more"
    suspects = f"The calls in flight were at {calls}" if rows else "No call is known to have run"
    advice = "" if is_skipping else " To skip crashes, set on_error='skip'."
    return SimulationError(f"{death} {suspects}. {KEPT}{advice}")


def other_model_error(row: int, log: SimulationLog, space: ParameterSpace) -> SimulationError:
    return SimulationError(
        f"The workers run another model than this process: at {_describe(row, log, space)}, they "
        "give other output. Their runs were discarded. They lack something that was set here and "
        "cannot be sent, such as a setting of an installed or compiled library, a cached value, or "
        "on a cluster a file, a version or an environment variable. Set it inside the simulator, "
        "or pass it with functools.partial, or set n_jobs=1 and no timeout."
    )


def _describe(row: int, log: SimulationLog, space: ParameterSpace) -> str:
    return f"{space.describe(log.theta[row])} with seed {log.seeds[row]}"
