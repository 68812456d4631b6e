"""Where to simulate and what came of it: the parameter space, the log and the store."""

from ..._numerics import ParameterSpace
from ._failures import failure_warning
from ._fingerprint import Provenance, Verdict
from ._log import SimulationLog, Status, default_names
from ._points import ball_in_cube, latin_hypercube, normal_in_cube, opening_points
from ._store import open_store, read_log, read_store
from ._usable import is_usable, usable_points

__all__ = [
    "ParameterSpace",
    "Provenance",
    "SimulationLog",
    "Status",
    "Verdict",
    "ball_in_cube",
    "default_names",
    "failure_warning",
    "is_usable",
    "latin_hypercube",
    "normal_in_cube",
    "open_store",
    "opening_points",
    "read_log",
    "read_store",
    "usable_points",
]
