"""One call of a simulator, in any of its forms. Workers import this, so it needs only NumPy."""

from ._caller import Caller, as_caller, by_name
from ._command import Command, ProgramFailed
from ._output import Aligner, UnusableOutput, as_vector, is_default, names_to_log, pair
from ._parcel import N_FRESH_COPIES, Parcel, run_flagged
from ._rows import split_rows
from ._signature import STATE_NOISE, seed_advice
from ._simulator import Simulator
from ._sizes import Ranges, Sizes, sizes_of, widened
from ._sources import Draws, constant_seeds
from ._worker import Call, Job, Outcome, Row, SimulatorLike

__all__ = [
    "N_FRESH_COPIES",
    "STATE_NOISE",
    "Aligner",
    "Call",
    "Caller",
    "Command",
    "Draws",
    "Job",
    "Outcome",
    "Parcel",
    "ProgramFailed",
    "Ranges",
    "Row",
    "Simulator",
    "SimulatorLike",
    "Sizes",
    "UnusableOutput",
    "as_caller",
    "as_vector",
    "by_name",
    "constant_seeds",
    "is_default",
    "names_to_log",
    "pair",
    "run_flagged",
    "seed_advice",
    "sizes_of",
    "split_rows",
    "widened",
]
