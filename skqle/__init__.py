"""Statistics for people who have a stochastic simulator and no likelihood."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._exceptions import SimulationError, SkqleWarning, StoreError

if TYPE_CHECKING:
    from .design import RobustDesign
    from .kriging import KrigingSurrogate
    from .loglik import SimLogLikMetamodel, particle_filter
    from .quasilik import QuasiLikelihoodEstimator
    from .simulation._points import latin_hypercube
    from .simulation._store import read_store

__version__ = "0.1.0"
__all__ = [
    "KrigingSurrogate",
    "QuasiLikelihoodEstimator",
    "RobustDesign",
    "SimLogLikMetamodel",
    "SimulationError",
    "SkqleWarning",
    "StoreError",
    "latin_hypercube",
    "particle_filter",
    "read_store",
]

# Imported on first use: every worker process imports this package, and needs only NumPy.
_HOMES = {
    "KrigingSurrogate": ".kriging",
    "QuasiLikelihoodEstimator": ".quasilik",
    "latin_hypercube": ".simulation._points",
    "RobustDesign": ".design",
    "SimLogLikMetamodel": ".loglik",
    "particle_filter": ".loglik",
    "read_store": ".simulation._store",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'skqle' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
