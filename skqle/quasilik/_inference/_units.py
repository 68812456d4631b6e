"""What robust errors resample: rows, groups or blocks."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_count, check_draws, check_option
from ..._base.columns import in_row_order
from . import _jackknife
from ._jackknife import Plan
from ._rows import Rows, read_groups

FEWEST_UNITS = 4  # rows, groups or disjoint blocks
FEWEST_DRAWS = 20
COV_TYPES = dict.fromkeys(["HC0", "HC1", "HC2", "HC3"], "rows")  # statsmodels' names
COV_TYPES |= {"cluster": "groups", "HAC": "blocks"}


class Units(NamedTuple):
    kind: str | None  # if the caller named one
    groups: Any
    block_size: int


def read_units(cov_type: Any, groups: Any, block_size: Any, maxlags: Any) -> Units:
    """From statsmodels' arguments, or from a block size in the first place."""
    sizes, kind = [block_size], None
    if maxlags is not None:
        sizes.append(check_count("maxlags", maxlags, 0) + 1)
    if isinstance(cov_type, str):
        spelled = {name.lower(): name for name in COV_TYPES}.get(cov_type.lower(), cov_type)
        kind = COV_TYPES[check_option("cov_type", spelled, COV_TYPES)]
    else:
        sizes.append(cov_type)
    sizes = [check_count("block_size", size) for size in sizes if size is not None]
    if len(sizes) > 1:
        raise ValueError("Give the length of a block once, as block_size or as maxlags.")
    if kind == "blocks" and not sizes:
        raise ValueError('cov_type="HAC" needs maxlags, of several times the series\' memory.')
    if kind in ("rows", "blocks") and groups is not None:
        raise ValueError(f'cov_type={cov_type!r} takes no groups; use "cluster" for those.')
    if kind in ("rows", "groups") and sizes:
        raise ValueError(f'cov_type={cov_type!r} takes no maxlags or block_size; use "HAC".')
    return Units(kind, groups, sizes[0] if sizes else 1)


def plan_deletions(rows: Rows, units: Units, n_draws: int | None, rng: np.random.Generator) -> Plan:
    """Which rows the jackknife leaves out in turn."""
    kind, groups, block_size = units
    if n_draws is not None:
        n_draws = check_draws("n_draws", n_draws, 4 * rows.n_statistics, FEWEST_DRAWS)
    groups = in_row_order(groups, rows.table, "groups")
    n, codes = len(rows.table), read_groups(groups, rows.table, "the data")
    if codes is not None and block_size > 1:
        raise ValueError("Give block_size or groups, not both: a group is resampled whole.")
    if any(summary._is_path for summary in rows.series):
        raise ValueError(
            "This series is short, or is one rise and fall, so its parts cannot stand for each "
            "other and give no robust errors. That takes a long, steady series, or several paths."
        )
    if rows.series and block_size == 1:
        raise ValueError(
            "The rows of a series depend on each other, so they must be resampled in blocks. Give "
            f"a block_size of several times the series' memory, such as {round(np.sqrt(n))}."
        )
    if codes is None and block_size == 1 and rows.covariates and kind in (None, "groups"):
        codes = rows.covariates.groups
    if codes is None and kind == "groups":
        raise ValueError('cov_type="cluster" needs groups: a label for each row, or a column name.')
    n_units = n // block_size if codes is None else codes.max() + 1
    if n_units < FEWEST_UNITS:
        what = "groups" if codes is not None else "blocks" if block_size > 1 else "rows"
        raise ValueError(
            f"Robust errors need at least {FEWEST_UNITS} {what}, and the {n} rows give {n_units}."
            + " Lower block_size." * (block_size > 1)
        )
    if codes is not None:
        return _jackknife.delete_groups(codes, n_draws, rng)
    if block_size > 1:
        return _jackknife.delete_blocks(n, block_size, n_draws)
    return _jackknife.delete_rows(n, n_draws, rng)
