"""The standard errors that a design is expected to give, and the certificate of its efficiency."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._base.linalg import diagonal
from .._base.typing import Array
from ._model import Design, Objective, Problem, Quantities
from ._optimise import highest_points, refine

BOUND_SLACK = 1e-4  # a bound for a singular design gives away at most this share
N_BOUND_ROUNDS = 6


@dataclass(frozen=True)
class Precision:
    """Of some quantities: their values and standard errors in each draw, and their mean covariance.

    What the design cannot estimate has infinite errors.
    """

    names: list[str]
    values: Array
    errors: Array
    covariance: Array

    @classmethod
    def of(cls, problem: Problem, design: Design, quantities: Quantities | None = None) -> Self:
        """By default, of the parameters."""
        draws = problem.held_out.draws
        names = [name for block in problem.blocks.values() for name in block]
        values, edges = problem.values(draws), np.cumsum([0, *map(len, problem.blocks.values())])
        gradients = np.eye(len(names))[None]
        if quantities is not None:
            names, (values, gradients) = quantities.names, quantities(values)
        covariances, reached = np.zeros(1), np.ones(len(names), dtype=bool)
        parts = zip(problem.to_user(draws), problem.inverses(design), edges, edges[1:])
        for to_user, inverse, start, stop in parts:
            working = to_user.mT @ gradients[:, start:stop]
            covariances = covariances + working.mT @ inverse.matrices @ working
            reached &= inverse.reaches(working)
        errors = np.where(reached, np.sqrt(np.abs(diagonal(covariances))), np.inf)
        mean = np.tensordot(draws.weights, covariances, 1) * np.outer(reached, reached)
        sizes = np.sqrt(np.abs(np.diag(mean)))
        # The diagonal is to hold the squares of the mean errors, not the means of the squares.
        rescale = draws.weights @ np.where(reached, errors, 0) / np.where(sizes > 0, sizes, 1)
        covariance = mean * np.outer(rescale, rescale) + np.diag(np.where(reached, 0, np.inf))
        return cls(names, values, errors, covariance)


def efficiency_bound(problem: Problem, design: Design) -> float:
    """A lower bound on the efficiency of a design whose weights sum to 1, for independent errors.

    For any positive definite information, no design beats its objective by more than
    size · log(max ψ / size). That of a singular design would not do, so a design next to it stands
    in: the best one that is mixed with a small share of well-spread runs.
    """
    rng, held_out = np.random.default_rng(0), problem.held_out
    objective = problem.objective(min(len(held_out.draws.weights), 4096), rng)
    if problem.response.is_slow:
        objective = replace(held_out, slack=objective.slack)
    size = objective.size
    bound = size / highest_points(objective, design, rng)[1][0]
    if problem.interest is None:
        return min(bound, 1.0)
    mixed, exact = objective.value(design), replace(objective, slack=0.0).value(design)
    value, ceiling = min(mixed, exact), mixed - size * np.log(bound)
    if bound < 0.999 and _is_nearly_singular(objective, design):
        objective = replace(objective, slack=BOUND_SLACK)
        for _ in range(N_BOUND_ROUNDS):
            design = refine(objective, design, 0, 1e-12, lightest=0.0)[0]
            peaks, heights = highest_points(objective, design, rng)
            ceiling = min(ceiling, objective.value(design) + size * np.log(heights[0] / size))
            if heights[0] < size * (1 + BOUND_SLACK):
                break
            peaks = peaks[heights > size]
            weights = np.r_[design.weights, np.full(len(peaks), BOUND_SLACK)]
            design = Design(np.vstack([design.points, peaks]), weights / weights.sum())
    return min(float(np.exp((value - ceiling) / size)), 1.0)


def _is_nearly_singular(objective: Objective, design: Design) -> bool:
    """Whether well-spread runs tell a hundred times more about some parameter, in every draw."""
    ratios = np.linalg.solve(objective.information(design)[0], objective.reference)
    return bool(np.trace(ratios, axis1=1, axis2=2).min() > 100)
