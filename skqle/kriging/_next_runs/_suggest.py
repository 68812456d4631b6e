"""A batch of next runs, chosen one at a time."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._base.checks import check_size
from ..._base.exceptions import warn
from .._core import Output
from .._domain import Domain
from ._accuracy import add_most_informative
from ._batch import N_CANDIDATES, Batch
from ._improvement import add_most_promising

GOALS = ["accuracy", "minimize", "maximize"]
MAX_BATCH = 500
KEPT = (
    "The suggestions keep to the rows' linear relation. If these inputs can be set freely, add "
    "some runs that break it."
)
NOT_KEPT = (
    "The suggestions do not keep to that part. If only it can be run, refit on inputs that can be "
    "set freely, and compute these from them."
)


def suggest(
    output: Output, domain: Domain, n: int, goal: str, rng: np.random.Generator
) -> pd.DataFrame:
    """n points, each chosen as if those before it had been run."""
    check_size("points in a batch", n, MAX_BATCH, 0, "Run these, refit, and ask again.")
    if relations := domain.broken_relations(output.inputs):
        domain = domain.obeying(relations)
        warn(domain.dependence(relations, KEPT if domain.equations else NOT_KEPT))
    batch = Batch(output.latent, domain)
    if not np.ptp(output.y):
        _add_farthest(batch, n, rng)
    elif goal == "accuracy":
        add_most_informative(batch, output, n, rng)
    else:
        for _ in range(n):
            add_most_promising(batch, 1 if goal == "minimize" else -1, rng)
    return domain.table(batch.chosen)


def _add_farthest(batch: Batch, n: int, rng: np.random.Generator) -> None:
    """A constant y says nothing about where to look."""
    unit = batch.domain.fill(max(N_CANDIDATES, 4 * n), rng)
    points = batch.points(unit)
    gaps = KDTree(batch.process.inputs.points).query(points)[0]
    for _ in range(n):
        best = batch.add_best(unit, gaps)
        gaps = np.minimum(gaps, np.linalg.norm(points - points[best], axis=1))
