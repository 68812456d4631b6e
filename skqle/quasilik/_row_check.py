"""Whether a regression's rows miss the model by more than simulated rows do.

The fit sees only the statistics, and can match them with a curve that misses the rows. It may also
hide the miss in a large noise level. So the residuals are averaged over neighbourhoods in X of
several sizes: noise averages out, and a wrong curve does not.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from .._base.typing import Array

FEWEST_DRAWS = 4
NEIGHBOURS = (1, 3, 9, 27)  # rows to average over, the row itself among them
MOST_ROWS = 2000  # more would find only misses too small to matter
FAR_MORE = 1.25  # ratio of root mean squares
LEVEL = 0.003  # for all neighbourhoods together, as the check runs on every fit


def row_warnings(table: pd.DataFrame, y: Array, simulated: list[Array]) -> list[str]:
    """Refer the logarithm of the observed miss to those of the simulated ones, by Student's t."""
    rows = slice(None, None, -(-len(y) // MOST_ROWS))
    responses = np.array([y[rows], *(draw[rows] for draw in simulated if np.isfinite(draw).all())])
    if (m := len(responses) - 1) < FEWEST_DRAWS:
        return []
    logs = np.log(_misses(_coordinates(table.iloc[rows]), responses) + 1e-12)
    largest = logs[0] > logs[1:].max(axis=0)
    logs[:, 1:] -= logs[:, :1]  # the share of the miss that does not average out
    excess, spread = logs[0] - logs[1:].mean(axis=0), logs[1:].std(axis=0, ddof=1)
    chance = stats.t.isf(LEVEL / len(excess), m - 1) * spread * np.sqrt(1 + 1 / m)
    if not (far := largest & (excess > np.maximum(chance, np.log(FAR_MORE)))).any():
        return []
    fault = (
        "the rows lie much farther from the fitted model than simulated rows do"
        if far[0]
        else "rows with similar X miss the fitted model on the same side, unlike simulated rows"
    )
    return [
        f"Poor fit: {fault}, so the estimates and their errors cannot be trusted. Plot y against "
        "predict(X). Either the model is wrong, or the statistics overlook a pattern: add a "
        "function that follows it, as in statistics=['auto', function]."
    ]


def _misses(coordinates: Array, responses: Array) -> Array:
    """Root mean squares of the local means of the residuals: (responses, neighbourhoods).

    A residual is the normal score of a response's rank in its row, so the observed response is
    treated as the others are, whatever the noise's shape.
    """
    residuals = stats.norm.ppf((stats.rankdata(responses, axis=0) - 0.5) / len(responses))
    sizes = [k for k in NEIGHBOURS if k == 1 or 2 * k <= len(coordinates)]
    nearest = KDTree(coordinates).query(coordinates, k=range(1, sizes[-1] + 1))[1]
    means = [residuals[:, nearest[:, :k]].mean(axis=2) for k in sizes]
    return np.sqrt(np.mean(np.square(means), axis=2)).T


def _coordinates(table: pd.DataFrame) -> Array:
    """Ranks in (0, 1] for ordered columns, and codes for others, so that categories lie apart."""
    columns = [
        column.rank(pct=True) if column.dtype.kind in "iufmM" else pd.factorize(column)[0]
        for _, column in table.items()
    ]
    # The row number breaks ties, or all replicates would share the same few neighbours.
    return np.column_stack([*columns, 1e-9 * np.arange(len(table))]).astype(float)
