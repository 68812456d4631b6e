"""The options of the algorithm, in strict types."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..._base.typing import Array

COVARIANCES = (
    "pooled",
    "kriged_cholesky",
    "cholesky_mean",
    "log_mean",
    "weighted_cholesky_mean",
    "weighted_log_mean",
)
SURROGATE_ERRORS = ("kriging", "jackknife", "cross_validation", "max")
SAMPLING_RULES = ("normal", "score", "trace")
STOPPING_RULES = ("score_error", "score", "deviance", "bootstrap")


@dataclass(frozen=True)
class Options:
    """See `QuasiLikelihoodEstimator`. `weights` is None for the quasi-deviance."""

    budget: int = 5000
    batch_size: int = 1
    tol: float = 0.0
    insist: bool = False  # whether missing `tol` counts as a failure
    weights: str | Array | None = None
    covariance: str = "pooled"
    kernel: str | None = "matern52"
    surrogate_error: str = "kriging"
    sampling: str = "normal"
    sampling_weights: tuple[float, ...] | None = None  # None: adapted
    stop_when: Mapping[str, float] = field(default_factory=dict)
    patience: int = 1
