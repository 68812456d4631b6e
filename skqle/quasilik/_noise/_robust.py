"""Standard errors that do not rest on the stated noise."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.columns import in_row_order
from ..._base.typing import Array
from .._inference import Units, influences, plan_deletions, read_groups
from ._estimate import Estimate
from ._reading import Stated


def sandwich(
    estimate: Estimate,
    stated: Stated,
    units: Units,
    cov_type: Any,
    X: pd.DataFrame | None,
    use_correction: bool,
) -> tuple[Array, float, str]:
    """The covariance in the cube, its degrees of freedom, and what it treats as independent.

    They are those of a linear regression of the whitened residuals on their slopes.
    """
    from statsmodels.regression.linear_model import OLS

    errors, free = estimate.errors, ~estimate.unresolved
    if stated.rows is not None:
        plan = plan_deletions(stated.rows, units, None, np.random.default_rng(0))
        terms = errors.whiten(
            influences(stated.rows, plan, [stated.rows.data], 0, False)[:, 0, errors.cells]
        )
        terms = np.linalg.solve(estimate.information, estimate.jacobian @ terms.T)
        return terms @ terms.T, plan.df, plan.description
    name, options = str(cov_type).upper() if units.kind == "rows" else "HC1", dict[str, Any]()
    df, description = len(errors.cells) - free.sum(), f"{len(errors.cells)} values"
    if df < 2:
        raise ValueError("Robust errors need many more observed values than parameters.")
    if units.groups is not None or units.kind == "groups":
        codes = _group_of_cells(estimate, units.groups, X)
        name, options = "cluster", {"groups": codes, "use_correction": use_correction}
        df, description = codes.max(), f"{codes.max() + 1} groups"
    elif units.block_size > 1:
        name, options = "HAC", {"maxlags": units.block_size - 1, "use_correction": use_correction}
        df = min(df, 1.5 * len(errors.cells) / units.block_size)  # of Bartlett's window
        description = f"{units.block_size - 1} lags"
    basis, triangle = np.linalg.qr(estimate.jacobian[free].T)
    regression = OLS(errors.pearson(estimate.mean), basis)
    inner = regression.fit(cov_type=name, cov_kwds=options).cov_params()
    covariance, back = np.zeros_like(estimate.covariance), np.linalg.inv(triangle)
    covariance[np.ix_(free, free)] = back @ inner @ back.T
    return covariance, float(df), f"{description} ({name})"


def _group_of_cells(estimate: Estimate, groups: Any, X: pd.DataFrame | None) -> Array:
    """From a label for each row of the data, or for each value."""
    if groups is None:
        raise ValueError('cov_type="cluster" needs groups: a label for each row, or a column name.')
    layout = estimate.errors.layout
    series, block = layout.series(), next(iter(layout.blocks.values()))
    groups = in_row_order(groups, block if X is None else X, "groups")
    is_table = len(series) > 1 and all(len(cells) == np.size(groups) for cells in series)
    if is_table:  # the values of a row share its label
        groups = np.tile(np.ravel(groups), len(series))[np.argsort(np.concatenate(series))]
    table = pd.DataFrame(index=range(len(layout.values))) if X is None else X
    codes = read_groups(groups, table, "the data")
    assert codes is not None
    return np.asarray(np.unique(codes[estimate.errors.cells], return_inverse=True)[1])
