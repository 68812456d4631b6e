"""What can go wrong between a fit and its workers, in words that name the remedy."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.exceptions import SimulationError
from .._calls import Job, Parcel

DIED = "A worker process died, as when the simulator crashes or runs out of memory."
KEPT = "Finished simulations are kept: fit again with the same store or warm_start=True."
STAY_HERE = "set n_jobs=1 and no timeout"


class WorkerDied(Exception):
    """A worker process ended while these rows, or arrays of rows, were under way."""

    def __init__(self, rows: Iterable[Any], description: str = DIED) -> None:
        super().__init__(description)
        self.rows: list[int] = [row for part in rows for row in np.ravel(part).tolist()]


def packed(job: Job, fit: str | None, environment: dict[str, str] | None = None) -> Parcel:
    try:
        return Parcel.of(job, fit, environment)
    except Exception as error:
        raise SimulationError(
            f"The simulator or its statistics cannot be pickled for the workers ({error!r}). "
            f"Create locks, open files and connections inside the function, or {STAY_HERE}. {KEPT}"
        ) from error


def unloadable(reason: str) -> SimulationError:
    return SimulationError(
        f"The workers cannot load the simulator or its statistics ({reason}). Install the modules "
        "that it needs on every worker, or define it in the script that calls fit, or "
        f"{STAY_HERE}. {KEPT}"
    )
