"""A job on its way to other processes. Workers use this: NumPy only."""

import io
import mmap
import os
import pickle
import platform
import sys
import threading
import uuid
from typing import Any, NamedTuple

import numpy as np

from ..._base.typing import Array
from ._state import Pickler, adopt_state, module_state
from ._worker import Call, Job, Outcome

# A captured generator starts over in each worker. Loading the simulator anew for a worker's first
# calls shows that to the check for repeated random numbers.
N_FRESH_COPIES = 6

_loaded = threading.local()  # threads must not share a simulator's work arrays
_lock = threading.Lock()
_adopted = [""]  # the fit whose state this process has


class Parcel(NamedTuple):
    """A pickled job, with the state that it has in the user's process."""

    job: Array  # of bytes, since joblib sends a large array only once
    state: Array
    fit: str
    batch: str
    sender: tuple[str, int]

    @classmethod
    def of(cls, job: Job, fit: str | None, environment: dict[str, str] | None) -> "Parcel":
        """With `environment`, it is for workers on this machine, which take that and the folder."""
        pickler = Pickler if environment is None else _LocalPickler
        pickler(file := io.BytesIO()).dump(job)
        state = pickle.dumps((module_state(job.functions), os.getcwd(), sys.path, environment))
        as_arrays = (np.frombuffer(data, np.uint8) for data in (file.getvalue(), state))
        batch = uuid.uuid4().hex
        return cls(next(as_arrays), next(as_arrays), fit or batch, batch, _this_process())

    def load(self) -> Job:
        """This thread's own copy of the job."""
        with _lock:
            if _adopted[0] != self.fit and self.sender != _this_process():
                state, folder, path, environment = pickle.loads(self.state.data)
                if environment is not None:
                    os.chdir(folder)
                    sys.path[:] = path
                    for name in os.environ.keys() - environment.keys():
                        del os.environ[name]
                    os.environ.update(environment)
                adopt_state(state)
                _adopted[0] = self.fit
        if getattr(_loaded, "batch", None) != self.batch:
            _loaded.batch, _loaded.count = self.batch, 0
        if _loaded.count < N_FRESH_COPIES:
            _loaded.job = pickle.loads(self.job.data)
            _loaded.count += 1
        return _loaded.job

    def run(self, *call: Any) -> Outcome:
        return self.load().run(*call)


def run_flagged(job: Job | Parcel, call: Call, running: Array) -> Outcome:
    """Keep the row's flag up during the call, in memory that outlives a crash of this process."""
    try:
        job = job.load() if isinstance(job, Parcel) else job
    except Exception as error:
        raise pickle.UnpicklingError(repr(error)) from error
    if not running.flags.writeable:  # a backend without shared memory sent a frozen copy
        return job.run(*call)
    running[call[0]] = True
    outcome = job.run(*call)
    running[call[0]] = False
    return outcome


class _LocalPickler(Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A mapped file may be larger than memory, so workers map it too."""
        is_mapped = isinstance(value, np.memmap) and isinstance(value.base, mmap.mmap)
        if not (is_mapped and value.filename):
            return super().reducer_override(value)
        mode, order = value.mode.replace("w", "r"), "F" if np.isfortran(value) else "C"
        return np.memmap, (value.filename, value.dtype, mode, value.offset, value.shape, order)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()
