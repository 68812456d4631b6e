"""Where simulations fail, and whether that can bias an estimate."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from ..._base.typing import Array
from ..._numerics import ParameterSpace
from ...exceptions import SimulatorWarning
from ._log import SimulationLog, Status

Mask = Callable[[Array], Array]

FEWEST = 5  # failures, and successes; fewer show no pattern
N_TREES = 50  # every run is then left out of some, which can judge it without having seen it
STIFFNESS = 1e4  # next to no penalty on a plane, so that it can be sharp
TOO_RISKY = 0.4  # chance of failing for the place alone; under a half, as other places will do
CHANCE = 1e-3  # level of the test that failures have a place; it is made in every round


def learn_failures(space: ParameterSpace, log: SimulationLog | None) -> Mask:
    """A function that marks the points of the unit cube where a run is likely to fail.

    Randomised trees need no scale, so their edge grows sharp wherever the runs crowd. They cut
    along the axes, so they are also told a point's side of the best separating plane. They are
    believed only if they predict the failures of runs that they have not seen.
    """
    if log is None or min(log.count(Status.FAILED), log.count(Status.DONE)) < FEWEST:
        return _nowhere
    # These are slow to import, and seldom needed.
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    ran = log.status != Status.PLANNED
    seen, failed = space.to_unit(log.theta[ran]) - 0.5, log.status[ran] == Status.FAILED
    plane = LogisticRegression(C=STIFFNESS, solver="liblinear", random_state=0)
    sides = cross_val_predict(plane, seen, failed, cv=FEWEST, method="decision_function")
    forest = ExtraTreesRegressor(
        N_TREES, min_samples_leaf=2, bootstrap=True, oob_score=True, random_state=0
    ).fit(np.column_stack([seen, np.tanh(sides)]), failed)
    risky = forest.oob_prediction_ > max(0.5, failed.mean())
    pvalue = stats.hypergeom.sf(np.sum(failed & risky) - 1, len(failed), failed.sum(), risky.sum())
    if not pvalue < CHANCE:
        return _nowhere
    background = np.median(forest.oob_prediction_[~failed])  # failures that strike anywhere
    plane.fit(seen, failed)

    def fails(points: Array) -> Array:
        if not len(points):
            return _nowhere(points)
        side = np.tanh(plane.decision_function(points - 0.5))
        risk = forest.predict(np.column_stack([points - 0.5, side]))
        return np.asarray(risk > background + TOO_RISKY * (1 - background))

    return fails


def _nowhere(points: Array) -> Array:
    return np.zeros(len(points), dtype=bool)


def failure_warning(
    space: ParameterSpace, log: SimulationLog, near: Mask
) -> list[SimulatorWarning]:
    """Of failures near the estimate. `near` marks such points of the unit cube."""
    if not log.count(Status.FAILED):
        return []
    status = log.status[near(space.to_unit(log.theta))]
    if not (n_failed := np.sum(status == Status.FAILED)):
        return []
    doubt = (
        f"{n_failed} of the {np.sum(status != Status.PLANNED)} simulations near the estimate "
        "failed and were skipped. If failure depends on the outcome, the estimates have a bias "
        "that the standard errors do not show. See failures_; if those parameters are invalid, "
        "say so with constraint."
    )
    return [SimulatorWarning(doubt)]
