"""How fast a run's information changes with its settings.

A dose of 0.01 in a range of 1000 is as far from 0 as it is from 1000, if the response rises there.
So the searches measure steps and distances by the model, not by the ranges.
"""

from typing import Any

import numpy as np

from ..._base.typing import Array
from .._model import Objective

N_DRAWS, MOST_NUMBERS = 8, 120  # draws that stand for the prior; fewer if their rows are long
TRIAL_STEPS = np.array([[1], [-1]]) / 16  # in widths; they change rows by less than half
SLIGHT = 0.1  # a relative change in the rows that is not worth a closer look
NARROWEST = 4.0**-20  # coded; below it, the settings run out of digits


def sampled_rows(objective: Objective, points: Array) -> Array:
    """Each run's rows under a few draws, side by side. Runs that agree in them are as good."""
    n_draws = len(objective.draws.weights)
    n_chosen = min(n_draws, N_DRAWS, MOST_NUMBERS // len(objective.response.terms.names) + 1)
    chosen: Any = ((np.arange(n_chosen) + 0.5) * n_draws / n_chosen).astype(int)
    blocks = objective.response.rows(points, objective.draws.take(chosen))
    return np.hstack([rows.transpose(1, 0, 2).reshape(len(points), -1) for rows in blocks])


def widths(objective: Objective, points: Array) -> Array:
    """(points, continuous factors): the coded length, at most 1, over which the rows change."""
    region = objective.response.region
    found = np.ones((len(points), len(region.continuous)))
    here = sampled_rows(objective, points)
    sizes = np.linalg.norm(here, axis=1)
    # A run that tells next to nothing is judged by the others.
    sizes = np.maximum(sizes, np.median(sizes) / 4)
    (runs, factors), width, before = np.nonzero(found), 1.0, np.inf
    while len(runs) and width > NARROWEST:
        moved = np.tile(points[runs], (2, 1, 1))
        moved[:, np.arange(len(runs)), region.continuous[factors]] += width * TRIAL_STEPS
        with np.errstate(all="ignore"):  # a step may cross a constraint that the model needs
            there = sampled_rows(objective, np.concatenate(moved).clip(-1, 1))
        changes = np.linalg.norm(there.reshape(2, len(runs), -1) - here[runs], axis=-1).max(axis=0)
        # If a quarter of the last step brings most of its change, that one overshot a feature.
        overshot, large = changes > 0.6 * before, changes > sizes[runs] / 2
        found[runs[overshot], factors[overshot]] = width
        found[runs[large], factors[large]] = (width := width / 4)
        going = changes > SLIGHT * sizes[runs]
        runs, factors, before = runs[going], factors[going], changes[going]
    # Ordinary models have cells one level down; scaling those would only cost restarts.
    return np.where(found < 1 / 4, found, 1.0)
