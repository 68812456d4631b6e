"""The results of a search whose estimate is the top of a kriged surface."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._base.typing import Array
from ._diagnostics import variance_gradient
from ._results import MetamodelResults


class KrigedResults(MetamodelResults):
    """The polynomial is fitted to the runs near the top, and serves only the paper's methods."""

    def second_order_mesle(self) -> pd.DataFrame:
        """The estimate moved by −H⁻¹ ∇v / 2, for the noise variance v, and its simulation error."""
        profile, peak = self._profile, self._profile.best
        points, residuals = peak.residuals()
        gradient, error = variance_gradient(points, residuals**2, peak.top)
        to_shift = profile.inverse_curvature / 2
        top = np.clip(peak.top + to_shift @ gradient, 0, 1)
        covariance = profile.simulation_covariance + to_shift @ error @ to_shift.T
        errors = np.sqrt(np.diag(covariance)) * self._space.stretch(top)
        columns = {"params": self._space.to_free(top), "simulation_bse": errors}
        return pd.DataFrame(columns, index=self._names)

    def _estimate(self) -> tuple[Array, Array, Array]:
        profile, space = self._profile, self._space
        stretch = np.outer(*[space.stretch(profile.best.top)] * 2)
        covariances = profile.covariance * stretch, profile.simulation_covariance * stretch
        for covariance in covariances:
            covariance[profile.flat, profile.flat] = np.inf
        return space.rounded(space.from_unit(profile.best.top))[space.free], *covariances

    def _height(self) -> tuple[float, float]:
        peak, n = self._profile.best, self._profile.n_copies
        mean, error = peak.surface.moments(peak.top[None])
        return float(mean[0] / n), float(error[0] / n)

    def _expected(self, theta: Array) -> Array:
        points, peaks = self._space.to_unit(theta), self._profile.peaks
        nearest = np.argmin([peak.surface.region.distance(points) for peak in peaks], axis=0)
        means = np.choose(nearest, [peak.surface.mean(points) for peak in peaks])
        return means / self._profile.n_copies

    def _curve(self, j: int) -> tuple[Array, Array, Array, Array]:
        profile, peak = self._profile, self._profile.best
        points, residuals = peak.residuals()
        grid = np.linspace(peak.high[:, j].min(), peak.high[:, j].max(), 60)
        if peak.runs.whole[j]:
            around = [self._space.snap(peak.high, shift)[:, j] for shift in (-1, 0, 1)]
            grid = np.unique(around)
        held = np.tile(np.arange(len(peak.top)) == j, (len(grid), 1))
        heights = profile.heights(held, held * grid[:, None])
        along, line = (self._space.to_free(x)[:, j] for x in (points, held * grid[:, None]))
        totals = np.interp(points[:, j], grid, heights) + residuals
        return along, totals / profile.n_copies, line, heights / profile.n_copies

    def _fit_facts(self) -> Mapping[str, str]:
        peak = self._profile.best
        return {"Fit": "kriged", "Maximum": f"{peak.height / self._profile.n_copies:.2f}"}

    def _size_and_noise(self) -> tuple[int, float]:
        return len(self._profile.best.rows), self._profile.best.surface.noise
