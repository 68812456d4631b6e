"""What the response model asks of a method for the kriging equations."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._base.typing import Array
from ._likelihood import LENGTHS, LOG_RATIO, LOG_VARIANCE, POWER, Model
from ._sites import Sites
from ._trend import Trend

NO_VARIANCE = 1e-24  # share of y's variance that rounding leaves


class LeftOut(NamedTuple):
    """Errors at these `sites` when they are left out, and their variances with the sites' noise."""

    sites: Array
    errors: Array
    variances: Array


class Solver(ABC):
    """A model at the hyperparameters φ, conditioned on the sites. All is in standardised units.

    A solver takes the sites' noise as given. What that noise stands for, and how far the variances
    can be trusted, is for the response model to say.

    Attributes
    ----------
    noise : (n,)
        The variance of each site's noise.
    value : float
        Minus the log-likelihood, which has `df` degrees of freedom.
    jitter : float
        What keeps the covariance invertible, relative to `variance`.
    """

    trend: Trend
    value: float
    df: int
    jitter: float

    def __init__(self, model: Model, sites: Sites, phi: Array) -> None:
        self.model, self.sites, self.phi = model, sites, phi
        self.kernel = replace(model.kernel, power=float(phi[POWER]))
        self.length_scale = np.exp(phi[LENGTHS])
        self.variance = float(np.exp(phi[LOG_VARIANCE]))
        ratio = np.exp(phi[LOG_RATIO]) if model.free[LOG_RATIO] else 0.0
        self.nugget = float(ratio * self.variance + model.fixed_nugget)
        self.noise = sites.known_noise + self.nugget * sites.nugget_share

    @classmethod
    @abstractmethod
    def estimate(cls, models: list[Model], sites: Sites) -> Self:
        """The best of the models, at its best hyperparameters."""

    @abstractmethod
    def reweighted(self, sites: Sites) -> Self:
        """A quick fit to the same sites with other noise variances."""

    @abstractmethod
    def mean(self, points: Array) -> Array: ...

    @abstractmethod
    def moments(self, points: Array) -> tuple[Array, Array]:
        """Mean and variance of the noise-free process."""

    @abstractmethod
    def covariance(self, points: Array) -> Array: ...

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """Of the mean."""

    @abstractmethod
    def cross_validate(self, fold: Array | None = None) -> LeftOut:
        """At every site, left out alone or with its fold."""

    @abstractmethod
    def trend_estimate(self) -> tuple[Array, Array]:
        """The coefficients of `trend`'s basis, and their covariance."""

    @property
    def trend_is_exact(self) -> bool:
        return self.variance < NO_VARIANCE

    @cached_property
    def left_out(self) -> LeftOut:
        """Leave-one-out errors that judge the fit. A solver for many sites takes a sample."""
        return self.cross_validate()

    def rough_errors(self) -> LeftOut:
        """Leave-one-out errors that show the noise, for which many matter more than exact ones."""
        return self.left_out

    def rough_mean(self, points: Array) -> Array:
        """The mean, as exactly as the noise model needs it."""
        return self.mean(points)

    def hyperparameter_error(self) -> Array:
        """What estimating φ adds to each site's leave-one-out variance, as it does in `moments`."""
        return np.zeros(len(self.sites))

    def approximation_error(self) -> float:
        """Variance of signal that the solver misses, and that passes for noise."""
        return 0.0

    def facts(self) -> dict[str, str]:
        """Lines for the head of the summary."""
        return {}
