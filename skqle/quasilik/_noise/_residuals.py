"""Patterns in the residuals that contradict the stated noise."""

import numpy as np
from scipy import stats

from ..._base.typing import Array
from ._errors import Errors

LEVEL = 0.005  # of each test, as they are made on every fit
NOTABLE = 0.1  # a smaller autocorrelation changes a standard error by under a tenth
UNEQUAL = 2.0  # ratio of standard deviations


def streaks(errors: Errors, mean: Array) -> dict[str, float]:
    """The parts whose whitened residuals follow their neighbours, with the autocorrelation."""
    found = {}
    for part, residuals in errors.split(errors.pearson(mean)):
        after = np.flatnonzero(part.gaps == 1)
        rho = residuals[after] @ residuals[after - 1] / (residuals @ residuals + 1e-300)
        # Residuals far below the stated size do no harm, however they persist.
        is_harmful = np.mean(residuals**2) * (1 + rho) > 1 - rho
        if is_harmful and rho > max(stats.norm.isf(LEVEL) / np.sqrt(len(after) + 3), NOTABLE):
            found[part.name] = float(rho)
    return found


def copied_columns(errors: Errors, mean: Array) -> list[str]:
    """The columns that the model matches exactly, such as times, in a part that it does not."""
    layout, found = errors.layout, list[str]()
    if all(block.ndim < 2 for block in layout.blocks.values()):
        return found
    is_exact = np.isclose(mean, layout.values, rtol=1e-12, atol=0)
    for name, (_, cells) in layout.divide().items():
        for part in errors.parts:
            shared = np.intersect1d(cells, part.cells)
            if len(shared) > 2 and is_exact[shared].all() and is_exact[part.cells].mean() < 0.95:
                found.append(name)
    return found


def unequal_spread(errors: Errors, mean: Array) -> list[str]:
    """The parts whose residuals are far larger in some columns, or where the model is large."""
    found, series = [], errors.layout.series()
    for part, residuals in errors.split(errors.pearson(mean)):
        by_size = np.array_split(residuals[np.argsort(mean[part.cells], kind="stable")], 3)
        by_column = [residuals[np.isin(part.cells, cells)] for cells in series[:20]]
        for groups in ([by_size[0], by_size[2]], [g for g in by_column if len(g)]):
            if len(groups) < 2 or min(map(len, groups)) < 5:
                continue
            sizes = [np.sqrt(np.mean(group**2)) for group in groups]
            pvalue = stats.kruskal(*map(np.abs, groups)).pvalue if np.ptp(sizes) else 1.0
            is_harmful = max(sizes) > max(UNEQUAL * min(sizes), 1)  # 1 is the stated size
            if pvalue < LEVEL and is_harmful and not part.is_count:
                found.append(part.name)
    return list(dict.fromkeys(found))
