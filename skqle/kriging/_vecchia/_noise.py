"""Noise variances that were given for many rows, at new points."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from ..._base.typing import Array

NOISE_ROWS = 30_000  # on which a surface is fitted


@dataclass(frozen=True)
class BoostedVariance:
    """Boosted trees for the log variance: they are quick on many rows, and ignore idle inputs."""

    trees: HistGradientBoostingRegressor
    factor: float  # undoes the bias of the logarithm

    @classmethod
    def fit(cls, points: Array, squares: Array) -> Self:
        trees = HistGradientBoostingRegressor(
            learning_rate=0.15,
            max_leaf_nodes=6,
            min_samples_leaf=int(np.clip(len(points) // 20, 1, 100)),
            early_stopping=len(points) >= 100,
            validation_fraction=0.2,
            random_state=0,
        )
        trees.fit(points, np.log(np.maximum(squares, 1e-6 * squares.mean() + 1e-300)))
        return cls(trees, float(np.mean(squares / np.exp(trees.predict(points)))))

    def at(self, points: Array) -> Array:
        return self.factor * np.exp(self.trees.predict(points))
