"""Rising transforms of y, and the process that is normal after one."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base.exceptions import SkqleWarning
from .._base.typing import Array
from ._core import Hyperparameters, Output

REACH = 50.0  # predictions stay within a factor exp(REACH) of the data, so that they are finite
BEND = 0.1  # of the smallest distance; below it a power bends into a logarithm
Z_95 = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Warp:
    """z = sign · h(d), for the distance d = sign · (y − origin) from a limit that y never passes.

    h(d) = log d for the power 0, and otherwise d^p − (k²/d)^p (Yang 2006). That is the plain
    power well above the bend k, but unlike it takes every real value, so that no interval is cut
    off. `nearest` and `farthest` are the data's distances.
    """

    sign: int
    origin: float
    power: float
    nearest: float
    farthest: float

    @classmethod
    def of(cls, y: Array, sign: int = 1, origin: float = 0.0, power: float = 0.0) -> "Warp":
        distances = sign * (y - origin)
        return cls(sign, origin, power, float(distances.min()), float(distances.max()))

    @property
    def bend(self) -> float:
        return BEND * self.nearest

    def forward(self, y: Array) -> Array:
        logs = np.log(self.sign * (y - self.origin))
        if not self.power:
            return self.sign * logs
        angle = self.power * (logs - np.log(self.bend))
        return self.sign * 2 * self.bend**self.power * np.sinh(angle)

    def inverse(self, z: Array) -> Array:
        return self.origin + self.sign * np.exp(self._log_distance(z))

    def stretch(self, z: Array) -> Array:
        """dy/dz."""
        distance = np.exp(self._log_distance(z))
        if not self.power:
            return distance
        return distance / (self.power * np.hypot(z, 2 * self.bend**self.power))

    def apply(self, y: Array, noise: Array) -> tuple[Array, Array]:
        """z, and by the delta method its noise variance."""
        z = self.forward(y)
        return z, (np.sqrt(noise) / self.stretch(z)) ** 2

    def _log_distance(self, z: Array) -> Array:
        logs = self.sign * z
        if self.power:
            logs = np.log(self.bend) + np.arcsinh(logs / (2 * self.bend**self.power)) / self.power
        return np.clip(logs, np.log(self.nearest) - REACH, np.log(self.farthest) + REACH)

    @property
    def name(self) -> str:
        shape = f"power {self.power:.2g}" if self.power else "log"
        return f"shifted {shape}" if self.origin else shape

    @property
    def formula(self) -> str:
        # Enough digits to tell the origin from the nearest y.
        digits = 3 + int(np.log10(1 + abs(self.origin) / self.nearest))
        if self.sign > 0:
            shift = f" {'-' if self.origin > 0 else '+'} {abs(self.origin):.{digits}g}"
            d = "y" + shift * bool(self.origin)
        else:
            d = f"{self.origin:.{digits}g} - y" if self.origin else "-y"
        if not self.power:
            return f"log({d})" if self.sign > 0 else f"-log({d})"
        p, d = f"{self.power:.2g}", d if d == "y" else f"({d})"
        terms = f"{d}^{p}", f"({self.bend**2:.3g}/{d})^{p}"
        return " - ".join(terms[:: self.sign])


class WarpedOutput(Output):
    """A normal process for `warp.forward(y)`, reported in y's units.

    The mean and variance of such a y are ruled by its far tail, and explode where the process is
    unsure. So "mean" is here the median, and the standard deviation is that of the normal whose
    95% interval is as wide. Hyperparameters and trend stay on the warped scale.
    """

    def __init__(self, latent: Output, warp: Warp, y: Array) -> None:
        self._latent, self.warp, self.inputs, self.y = latent, warp, latent.inputs, y
        self.remarks = (
            f"The coefficients, variance and nugget describe {warp.formula}. The leave-one-out "
            "RMSE is in y's units, and predictions are medians of y.",
        )

    @property
    def latent(self) -> Output:
        return self._latent

    def unwarp(self, values: Array) -> Array:
        return self.warp.inverse(values)

    @property
    def hyperparameters(self) -> Hyperparameters:
        return self.latent.hyperparameters

    @property
    def df_resid(self) -> float:
        return self.latent.df_resid

    def mean(self, points: Array) -> Array:
        return self.unwarp(self.latent.mean(points))

    def moments(self, points: Array) -> tuple[Array, Array]:
        return self.predictive(points, False)

    def covariance(self, points: Array) -> Array:
        return self.joint(points, False)

    def cross_validate(self, fold: Array | None = None) -> tuple[Array, Array]:
        return self.held_out(fold, False)

    def left_out_means(self) -> tuple[Array, Array]:
        rows, means = self.latent.left_out_means()
        return rows, self.unwarp(means)

    def noise(self, points: Array | None = None) -> Array:
        mean = self.latent.mean(self.inputs.points if points is None else points)
        return self._summarise(mean, self.latent.noise(points))[1]

    def predictive(self, points: Array, include_noise: bool) -> tuple[Array, Array]:
        return self._summarise(*self.latent.predictive(points, include_noise))

    def held_out(self, fold: Array | None, include_noise: bool) -> tuple[Array, Array]:
        return self._summarise(*self.latent.held_out(fold, include_noise))

    def joint(self, points: Array, include_noise: bool) -> Array:
        """The warped scale's correlations, with the variances of `predictive`."""
        covariance = self.latent.joint(points, include_noise)
        before = covariance.diagonal()
        after = self._summarise(self.latent.mean(points), before)[1]
        factor = np.sqrt(after) / np.sqrt(np.where(before > 0, before, 1))
        return covariance * np.outer(factor, factor)

    def gradient(self, points: Array) -> Array:
        return self.warp.stretch(self.latent.mean(points))[:, None] * self.latent.gradient(points)

    def trend_coefficients(self) -> tuple[list[str], Array, Array]:
        return self.latent.trend_coefficients()

    def warnings(self) -> list[SkqleWarning]:
        return self.latent.warnings()

    def facts(self) -> dict[str, str]:
        return {"Warp": self.warp.name} | self.latent.facts()

    def _summarise(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        half = Z_95 * np.sqrt(variance)
        width = self.unwarp(mean + half) - self.unwarp(mean - half)
        return self.unwarp(mean), (width / (2 * Z_95)) ** 2
