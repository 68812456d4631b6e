"""Running a simulator, so that a fit can be trusted, repeated and resumed.

An estimator plans batches of points. `SimulationLog` gives each run a seed that follows from the
log's entropy and the run's place, so a result depends neither on the workers nor on interruptions.
`Runner` makes the calls (`_calls`) wherever joblib's settings say (`_workers`), checks each output,
and logs it, in a store if there is one (`_records`).

Two faults would give a wrong answer without any error, so the runner tests for them. Random numbers
that repeat from run to run make standard errors too small: `_repeats` watches the generators, and
compares runs at equal points. Runs of another model bias the estimate: `_replay` repeats a few runs
of the workers, or of a reused log, with their own seeds, and compares the outputs.

The names outside `__all__` are for skqle's own folders, and may change. Workers import this
package, so whatever needs more than NumPy is imported on first use.
"""

from typing import TYPE_CHECKING

from .._base.lazy import on_first_use
from ._calls import STATE_NOISE as STATE_NOISE
from ._calls import Caller as Caller
from ._calls import Command as Command
from ._calls import Job as Job
from ._calls import Simulator as Simulator
from ._calls import SimulatorLike as SimulatorLike
from ._calls import as_caller as as_caller
from ._calls import as_vector as as_vector
from ._calls import is_default as is_default
from ._calls import names_to_log as names_to_log
from ._calls import pair as pair
from ._calls import sizes_of as sizes_of
from ._calls import split_rows as split_rows

if TYPE_CHECKING:
    from ._mixin import SimulatingMixin as SimulatingMixin
    from ._records import ParameterSpace as ParameterSpace
    from ._records import Provenance as Provenance
    from ._records import SimulationLog as SimulationLog
    from ._records import Status as Status
    from ._records import ball_in_cube as ball_in_cube
    from ._records import default_names as default_names
    from ._records import failure_warning as failure_warning
    from ._records import is_usable as is_usable
    from ._records import latin_hypercube as latin_hypercube
    from ._records import normal_in_cube as normal_in_cube
    from ._records import opening_points as opening_points
    from ._records import read_store as read_store
    from ._records import usable_points as usable_points
    from ._relabel import relabel as relabel
    from ._rerun import Rerun as Rerun
    from ._rerun import run_in_turn as run_in_turn
    from ._runner import Runner as Runner
    from ._study import open_log as open_log
    from ._study import opening_frame as opening_frame
    from ._study import run_batches as run_batches
    from ._study import size_warnings as size_warnings
    from ._study import skips_failures as skips_failures

__all__ = ["Command", "Simulator", "latin_hypercube", "read_store"]

__getattr__ = on_first_use(
    __name__,
    {
        "._mixin": ["SimulatingMixin"],
        "._records": [
            "ParameterSpace",
            "Provenance",
            "SimulationLog",
            "Status",
            "ball_in_cube",
            "default_names",
            "failure_warning",
            "is_usable",
            "latin_hypercube",
            "normal_in_cube",
            "opening_points",
            "read_store",
            "usable_points",
        ],
        "._relabel": ["relabel"],
        "._rerun": ["Rerun", "run_in_turn"],
        "._runner": ["Runner"],
        "._study": ["open_log", "opening_frame", "run_batches", "size_warnings", "skips_failures"],
    },
)
