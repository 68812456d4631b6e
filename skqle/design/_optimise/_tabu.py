"""Tabu search among the runs' neighbours, for criteria of a single information matrix."""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from .._model import Blocked, Design, Independent, NonlinearResponse, Objective, block_sums, ridged
from ._exchange import options

MOST_OPTIONS = 64  # per run, from a long table of candidates or levels
FROZEN_SHARE = 0.5  # of the runs; a changed setting stays for up to so many steps


@dataclass(frozen=True)
class Tabu:
    """At each step, make the best change to any one run, even a loss, and forbid undoing it soon.

    That walks out of the local optima in which exchanges end. One inverse scores all changes, so
    there must be one information matrix: rows that depend on the prior are replaced by their
    mean, and the outcome is then only a start for a search on the true criterion.
    """

    objective: Objective
    n_made: int

    @staticmethod
    def applies(objective: Objective) -> bool:
        """Whether the criterion is a determinant or a trace over all parameters of the mean.

        The rows of a nonlinear mean differ too much between draws for their mean to stand in.
        """
        response = objective.response
        return (
            isinstance(objective.errors, Independent | Blocked)
            and response.target == "mean"
            and objective.interest is None
            and not (isinstance(response, NonlinearResponse) and len(objective.draws.weights) > 1)
        )

    def run(self, design: Design, n_steps: int, rng: np.random.Generator) -> Design:
        """The best design that the walk passes."""
        free = np.arange(self.n_made, len(design))
        rows = self._rows(design.points)
        found = [options(self.objective, design.points[i], rng, MOST_OPTIONS) for i in free]
        width = max(map(len, found))
        points = np.array([np.resize(some, (width, some.shape[1])) for some in found])
        new_rows = np.array([self._rows(some) for some in points])
        frozen_until = np.zeros(design.points[free].shape)
        best, best_value = design, -np.inf
        for step in range(n_steps + 1):
            value, gains = self._gains(design, rows, new_rows)
            if value > best_value + 1e-9:
                best, best_value = design, value
            changes = np.abs(points - design.points[free, None]) > 1e-9
            frozen = np.einsum("nmk,nk->nm", changes, frozen_until > step)
            forbidden = ~changes.any(axis=2) | (frozen & (value + gains < best_value + 1e-9))
            # The jitter breaks ties, of which symmetric designs have many.
            gains = np.where(forbidden, -np.inf, gains + 1e-10 * rng.random(gains.shape))
            i, j = np.unravel_index(gains.argmax(), gains.shape)
            if np.isinf(gains[i, j]):
                continue
            frozen_until[i, changes[i, j]] = step + 2 + rng.random() * FROZEN_SHARE * len(free)
            design, rows[free[i]] = design.with_points(free[i], points[i, j]), new_rows[i, j]
            others = options(self.objective, design.points[free[i]], rng, MOST_OPTIONS)
            points[i] = np.resize(others, points[i].shape)
            new_rows[i] = self._rows(points[i])
        return best

    def _rows(self, points: Array) -> Array:
        draws = self.objective.draws
        rows = self.objective.response.rows(points, draws)[0]
        return np.array(rows[0]) if len(rows) == 1 else np.tensordot(draws.weights, rows, 1)

    def _gains(self, design: Design, rows: Array, new: Array) -> tuple[float, Array]:
        """The value, and its change if a free run's row g gives way to each of its `new` rows h.

        With B the inverse information, the determinant is multiplied by
        δ = (1 + h'Bh)(1 − g'Bg) + (h'Bg)². With C = B A B, the variance tr(A B) falls by
        ((1 − g'Bg) h'Ch + 2 h'Bg h'Cg − (1 + h'Bh) g'Cg) / δ.
        """
        errors, targets, size = self.objective.errors, self.objective.targets, rows.shape[1]
        matrix = ridged(errors.information(rows[None], design, np.empty(0))[0][0], 1e-9)
        inverse, old = np.linalg.inv(matrix), rows[self.n_made :, None]
        if isinstance(errors, Blocked):
            others = block_sums(rows, design)[self.n_made :, None] - old
            count = block_sums(np.ones((len(rows), 1)), design)[self.n_made :, None] - 1
            old, new = (errors.given_others(some, others, count) for some in (old, new))
        gg, hg, hh = _forms(inverse, old, new)
        ratios = np.maximum((1 + hh) * (1 - gg) + hg**2, 1e-12)
        if targets is None:
            return float(np.linalg.slogdet(matrix)[1]), np.log(ratios)
        variance = np.sum(targets[0] * inverse)
        gcg, hcg, hch = _forms(inverse @ targets[0] @ inverse, old, new)
        falls = ((1 - gg) * hch + 2 * hg * hcg - (1 + hh) * gcg) / ratios
        left = np.where(falls < variance, 1 - falls / variance, 1e12)  # else it is rounding error
        return float(-size * np.log(variance)), -size * np.log(left)


def _forms(matrix: Array, old: Array, new: Array) -> tuple[Array, Array, Array]:
    """g'Mg, h'Mg and h'Mh."""
    pulled = old @ matrix
    pairs = (old, pulled), (new, pulled), (new, new @ matrix)
    gg, hg, hh = (np.vecdot(*pair) for pair in pairs)
    return gg, hg, hh
