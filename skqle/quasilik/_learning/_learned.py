"""The combinations of candidate terms that tell most about the parameters."""

from copy import copy
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ..._base.linalg import blocks, map_eigenvalues
from ..._base.polynomial import monomials, n_terms
from ..._base.typing import Array
from ...summaries import Regression, tamed
from .._moments import RUNS_PER_TERM, stepwise
from ._data import Rows
from ._features import Features

NOVEL = 0.02  # share of a general statistic's variance that the others must leave
N_CHECKS = 4  # general statistics that are kept to test the model with
UNMATCHED = 5.0  # standard deviations
LINEAR_REACH = 6.0  # radii of the runs, within which the statistics are not damped


class Learned:
    """A linear prediction of each parameter from terms that were chosen stepwise, and some general
    statistics that those predictions do not explain.

    Attributes
    ----------
    estimate, covariance : of the parameters, in the cube, from this prediction alone
    weights : of the statistics in the estimate, if the learned ones are enough for it
    unmatched : the general statistics that the model cannot come near, with their residuals.
        They hold no information, and in a fit would only multiply the simulation error.
    """

    def __init__(self, rows: Rows, general: Regression, points: Array, tables: Array) -> None:
        self._responses, self._general, self._is_plain = rows.responses, general, rows.is_plain
        # Weights that were fitted to a run would seem to predict that run's parameters.
        is_first, q = np.arange(len(points)) % 5 < 2, points.shape[1]
        self._features = Features(rows, _whitened(points[is_first])[2], tables[is_first])
        tables, (centre, root, shifts) = tables[~is_first], _whitened(points[~is_first])
        both = np.concatenate([rows.y[None], tables])
        terms = np.vstack([self._terms(both[part]) for part in blocks(len(both), 30 * rows.y.size)])
        self._centre, self._scale = terms[1:].mean(axis=0), terms[1:].std(axis=0)
        self._scale = np.where(self._scale > 1e-9 * np.abs(self._centre), self._scale, np.inf)
        terms = (terms - self._centre) / self._scale
        terms[1:] = _without_curvature(terms[1:], shifts)
        terms -= terms[1:].mean(axis=0)
        # A normal score's terms come first: they agree with its likelihood on other data too.
        self._chosen = stepwise(terms[1:], shifts, self._features(tables[:1])[1])
        self._weights = np.linalg.lstsq(terms[1:, self._chosen], shifts)[0]
        predicted = terms[:, self._chosen] @ self._weights

        # The prediction is shrunk to the runs' centre, as if they were a prior N(0, I).
        left = np.atleast_2d(np.cov((shifts - predicted[1:]).T))
        step = map_eigenvalues(left, lambda share: 1 / (1 - share.clip(0, 0.7))) @ predicted[0]
        step *= step @ step / (step @ step + q / 4)  # a short step is mostly its own error
        self.estimate = (centre + root @ step / max(np.abs(step).max() / 3, 1)).clip(0, 1)
        shape = map_eigenvalues(
            left, lambda share: share.clip(1e-3, 0.7) / (1 - share.clip(0, 0.7))
        )
        self.covariance = root @ shape @ root.T

        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(predicted[1:].T)))
        self._weights = self._weights @ (axes if sizes[0] < 1e-6 else np.eye(q))[:, sizes > 1e-6]
        self._choose_checks(
            terms[:, self._chosen] @ self._weights, terms[:, -len(general._index) :], q
        )
        # The checks say next to nothing more of the parameters, and would add simulation error.
        noise = predicted[1:] - shifts @ np.linalg.lstsq(shifts, predicted[1:])[0]
        self.weights: Array | None = None
        if sizes[0] >= 1e-6:
            precision = np.linalg.inv(np.atleast_2d(np.cov(noise.T)))
            self.weights = block_diag(precision, 1e-6 * np.eye(len(self._checks)))
        self._fill, self._kept = tables[0], slice(None)

    def __call__(self, data: Any) -> dict[str, float]:
        table = self._fill.copy()
        table[self._kept] = given = self._responses.encode(data)
        return dict(
            zip(self.names, (self.values(table[None])[0] * len(table) / len(given)).tolist())
        )

    def values(self, tables: Array) -> Array:
        terms = (self._terms(tables) - self._centre) / self._scale
        learned = [tamed(row, LINEAR_REACH) for row in terms[:, self._chosen] @ self._weights]
        checks = terms[:, -len(self._general._index) :][:, self._checks]
        return np.hstack([np.reshape(learned, (len(terms), -1)), checks])

    def at_rows(self, rows: Array) -> Self:
        """For those rows of y alone. A simulation stands in for the others."""
        part = copy(self)
        part._kept = rows  # type: ignore[assignment]
        return part

    def _terms(self, tables: Array) -> Array:
        floats = tables[..., 0] if self._is_plain else tables
        general = [self._general._compute(table)[self._general._kept] for table in floats]
        return np.hstack([self._features(tables)[0], general])

    def _choose_checks(self, learned: Array, general: Array, q: int) -> None:
        """The first row is the observed one."""
        self._checks, self.unmatched = list[int](), dict[str, float]()
        for j in np.argsort(self._general._ranks[self._general._kept], kind="stable"):
            basis = np.column_stack([np.ones(len(learned)), learned, general[:, self._checks]])
            residuals = general[:, j] - basis @ np.linalg.lstsq(basis[1:], general[1:, j])[0]
            if residuals[1:].var() < NOVEL or basis.shape[1] > q + N_CHECKS:
                continue
            is_beyond = abs(residuals[0]) > max(
                UNMATCHED * residuals[1:].std(), np.abs(residuals[1:]).max()
            )
            if is_beyond:
                self.unmatched[self._general._index[j]] = float(residuals[0] / residuals[1:].std())
            else:
                self._checks.append(j)
        # Too few statistics are an error, where a parameter without effect needs a warning.
        spare = [j for j in range(general.shape[1]) if j not in self._checks]
        self._checks += spare[: max(q + 1 - learned.shape[1] - len(self._checks), 0)]
        self.names = [f"learned {i + 1}" for i in range(learned.shape[1])]
        self.names += self._general._index[self._checks].tolist()


def _whitened(points: Array) -> tuple[Array, Array, Array]:
    """The points' mean, the Cholesky factor of their covariance, and the points in those units."""
    centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T, bias=True))
    root = np.linalg.cholesky(covariance + np.diag(1e-12 * np.diag(covariance) + 1e-24))
    return centre, root, np.linalg.solve(root, (points - centre).T).T


def _without_curvature(terms: Array, shifts: Array) -> Array:
    """Less their quadratic trend in the parameters, which the fit models and so is no noise."""
    n, q = shifts.shape
    if RUNS_PER_TERM * n_terms(q, 2) > n:
        return terms
    basis = monomials(shifts, 2)
    return np.asarray(terms - basis[:, q + 1 :] @ np.linalg.lstsq(basis, terms)[0][q + 1 :])
