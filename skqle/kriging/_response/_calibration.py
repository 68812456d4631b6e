"""What leave-one-out errors say about the solver's variances."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from .._core import SMALLEST_NOISE, Solver
from ._noise import errors_prove_noise

Z_95 = float(stats.norm.isf(0.025))
TRUSTED = 1500  # errors, which tell a coverage to 0.6%; fewer may only widen the intervals


@dataclass(frozen=True)
class Calibration:
    """Turns the solver's variance v into factor² · (v + unresolved).

    `unresolved` is the part of the nugget that is signal which the fit has missed. `factor` scales
    95% intervals until they cover 95% of the leave-one-out errors, and includes `student_factor`.
    """

    factor: float = 1.0
    unresolved: float = 0.0

    @classmethod
    def of(cls, solver: Solver, noise_varies: bool) -> Self:
        """Given hyperparameters are taken at their word."""
        if not solver.model.free.any():
            return cls()
        unresolved = solver.approximation_error()
        if not (noise_varies or solver.sites.has_measured_noise or errors_prove_noise(solver)):
            nugget = solver.nugget - solver.model.fixed_nugget
            unresolved = max(unresolved, nugget / (1 + (nugget / SMALLEST_NOISE) ** 4))
        return cls(_factor(solver, unresolved), unresolved)


def student_factor(n_sites: int, n_estimated: int) -> float:
    """How much wider t makes a 95% interval, with the sites per hyperparameter for its df."""
    return float(stats.t.isf(0.025, max(n_sites / n_estimated, 2)) / Z_95)


def _factor(solver: Solver, unresolved: float) -> float:
    usable = np.isfinite(solver.left_out.variances)
    sites, errors, variances = (column[usable] for column in solver.left_out)
    if len(sites) < 3 or solver.variance < 1e-60:
        return 1.0
    extra = solver.hyperparameter_error()[sites]
    # Each site helped to choose the hyperparameters. One Newton step takes that back.
    refitted = np.abs(errors) * (1 + np.minimum(extra / (2 * variances), 1))
    standardised = refitted / np.sqrt(variances + extra)
    quantile = np.quantile(standardised, 0.95, method="weibull")
    observed = max(float(len(sites) < TRUSTED), quantile / Z_95, np.sqrt(np.mean(standardised**2)))
    observed *= student_factor(len(solver.sites) - np.sum(~usable), solver.model.free.sum())
    # Errors that are mostly noise say little about the error of the mean.
    noise = np.maximum(solver.noise[sites] - unresolved, 0)
    return float(observed ** np.mean(1 - noise / (variances + extra)))
