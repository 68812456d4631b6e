"""What the estimator asks of the model for one column of y, whatever its solver or warp."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.checks import check_size
from ..._base.exceptions import SkqleWarning
from ..._base.linalg import map_eigenvalues
from ..._base.typing import Array
from ._settings import Inputs

MAX_JOINT_POINTS = 10_000


class Hyperparameters(NamedTuple):
    """In the user's units. There is a length scale for each input that varies."""

    kernel: str
    length_scale: Array
    variance: float
    nugget: float
    power: float


class Output(ABC):
    """A normal process. `points` are standardised inputs, and all results are in y's units.

    The abstract members describe the noise-free response; the others follow from them.
    """

    inputs: Inputs
    y: Array
    advice: tuple[SkqleWarning, ...] = ()  # warnings about the choice of this model
    remarks: tuple[str, ...] = ()  # lines for the foot of the summary

    @property
    @abstractmethod
    def hyperparameters(self) -> Hyperparameters: ...

    @property
    @abstractmethod
    def df_resid(self) -> float:
        """For tests of the trend's coefficients."""

    @abstractmethod
    def mean(self, points: Array) -> Array: ...

    @abstractmethod
    def moments(self, points: Array) -> tuple[Array, Array]:
        """Mean and variance."""

    @abstractmethod
    def covariance(self, points: Array) -> Array: ...

    @abstractmethod
    def noise(self, points: Array | None = None) -> Array:
        """Noise variance of a new run at the points, or of the training rows."""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """Of the mean, in all the inputs."""

    @abstractmethod
    def cross_validate(self, fold: Array | None = None) -> tuple[Array, Array]:
        """Mean and variance at each row, with its site or its site's fold left out."""

    @abstractmethod
    def left_out_means(self) -> tuple[Array, Array]:
        """Some rows, with their leave-one-out means: all, unless that is slow."""

    @abstractmethod
    def trend_coefficients(self) -> tuple[list[str], Array, Array]:
        """Names, estimates and covariance of the trend's coefficients."""

    @abstractmethod
    def warnings(self) -> list[SkqleWarning]: ...

    def facts(self) -> dict[str, str]:
        """Further lines for the head of the summary."""
        return {}

    @property
    def latent(self) -> "Output":
        """The normal process of which this output is a rising function, `unwarp`."""
        return self

    def unwarp(self, values: Array) -> Array:
        return values

    def predictive(self, points: Array, include_noise: bool) -> tuple[Array, Array]:
        mean, variance = self.moments(points)
        return mean, variance + self.noise(points) if include_noise else variance

    def held_out(self, fold: Array | None, include_noise: bool) -> tuple[Array, Array]:
        mean, variance = self.cross_validate(fold)
        return mean, variance + self.noise() if include_noise else variance

    def sample_errors(self) -> Array:
        rows, means = self.left_out_means()
        return self.y[rows] - means

    def joint(self, points: Array, include_noise: bool) -> Array:
        m = len(points)
        remedy = "Use return_std, or take the points in groups."
        check_size("points in a joint prediction", m, MAX_JOINT_POINTS, 48 * m**2, remedy)
        covariance = self.covariance(points)
        if include_noise:
            covariance.flat[:: m + 1] += self.noise(points)
        return covariance

    def interval(self, points: Array, alpha: float, include_noise: bool) -> Array:
        """(m, 2)."""
        mean, variance = self.latent.predictive(points, include_noise)
        half_widths = np.outer(np.sqrt(variance), special.ndtri([alpha / 2, 1 - alpha / 2]))
        return self.unwarp(mean[:, None] + half_widths)

    def draws(self, points: Array, n: int, include_noise: bool, rng: np.random.Generator) -> Array:
        """(m, n)."""
        covariance = self.latent.joint(points, include_noise)
        root = map_eigenvalues(covariance, lambda values: np.sqrt(np.maximum(values, 0)))
        normals = rng.standard_normal((len(points), n))
        return self.unwarp(self.latent.mean(points)[:, None] + root @ normals)
