"""Statistics for people who have a stochastic simulator and no likelihood."""

from typing import TYPE_CHECKING

from ._base.exceptions import SimulationError, SkqleWarning, StoreError
from ._base.lazy import on_first_use

if TYPE_CHECKING:
    from .design import RobustDesign
    from .kriging import KrigingSurrogate
    from .loglik import SimLogLikMetamodel, particle_filter
    from .quasilik import Noise, QuasiLikelihoodEstimator, QuasiLikelihoodRegressor, compare
    from .simulation import Command, Simulator, latin_hypercube, read_store

__version__ = "0.2.0"
__all__ = [
    "Command",
    "KrigingSurrogate",
    "Noise",
    "QuasiLikelihoodEstimator",
    "QuasiLikelihoodRegressor",
    "RobustDesign",
    "SimLogLikMetamodel",
    "SimulationError",
    "Simulator",
    "SkqleWarning",
    "StoreError",
    "compare",
    "latin_hypercube",
    "particle_filter",
    "read_store",
]

__getattr__ = on_first_use(
    __name__,
    {
        ".design": ["RobustDesign"],
        ".kriging": ["KrigingSurrogate"],
        ".loglik": ["SimLogLikMetamodel", "particle_filter"],
        ".quasilik": ["Noise", "QuasiLikelihoodEstimator", "QuasiLikelihoodRegressor", "compare"],
        ".simulation": ["Command", "Simulator", "latin_hypercube", "read_store"],
    },
)


def __dir__() -> list[str]:
    return __all__
