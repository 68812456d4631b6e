"""The values on a line that a test does not reject."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.typing import Array, Interval

Excess = Callable[[Array, Array], Array]

MOST_STEPS = 150  # a smooth statistic takes about three, and a jump up to two for each bit
AT_JUMP = 0.1  # of the tolerance; an end at a jump cannot be interpolated, so it is sought closer
FIRST_STRIDE, STRIDE_GROWTH = 0.5, 1.5  # of a step outwards, as a share of the way so far


class Profile(NamedTuple):
    """A test statistic at m hypotheses, each with the other parameters at their best.

    `size` is the square root of a χ² statistic, and `error` the simulation error of that. A
    hypothesis is not `feasible` if the constraint allows no point with it. Its size is then void.
    """

    size: Array
    error: Array
    feasible: Array

    def shifted(self, errors: float = 0.0) -> Array:
        """The size with some errors added. It is infinite where nothing is feasible."""
        return np.where(self.feasible, np.maximum(self.size + errors * self.error, 0), np.inf)


def invert(
    excess: Excess,
    grids: Sequence[Array],
    scales: Array | float,
    *,
    estimates: tuple[Array, float] | None = None,
    limits: Interval = (-np.inf, np.inf),
    tolerance: float = 0.01,
) -> list[list[Interval]]:
    """For each of several lines, the sorted pieces on which `excess` is negative, if any.

    The grids are tested in one call. Secant steps then find all ends at once: between neighbours
    that disagree, and beyond the last place of a grid if that is accepted.

    Parameters
    ----------
    excess : callable
        ``excess(values, lines)``, for two flat arrays, is the statistic less its critical value.
        It should be nearly linear, as `Profile.shifted` is, and is infinite where nothing is
        feasible. For a step function, such as a Monte Carlo p-value, return −1 and 1.
    grids : list of arrays
        Places on each line. A piece or a gap that holds none of them is missed.
    scales : float, or one for each line
        About a standard error.
    estimates : (array, float), optional
        A further place on each line, and the negative excess that is known to hold there.
    limits : (float, float)
        Of all lines. A piece that passes its grid towards an infinite limit is unbounded.
    tolerance : float
        Of the excess, and of the ends in `scales`.
    """
    known = np.full(len(grids), np.nan) if estimates is None else estimates[0]
    grids = [
        np.unique(np.clip(np.r_[g, k[~np.isnan(k)]], *limits))
        for g, k in zip(grids, known[:, None])
    ]
    x, line = np.concatenate(grids), np.repeat(np.arange(len(grids)), [len(g) for g in grids])
    f = np.full(len(x), np.nan if estimates is None else estimates[1], dtype=float)
    if (new := x != known[line]).any():
        f[new] = excess(x[new], line[new])
    # An end lies to one side of each accepted place that lacks an accepted neighbour there.
    accepted, joined = f < 0, line[1:] == line[:-1]
    has_neighbour = np.c_[np.r_[False, joined], np.r_[joined, False]]
    goes_on = has_neighbour & np.c_[np.roll(accepted, 1), np.roll(accepted, -1)]
    i, side = np.nonzero(accepted[:, None] & ~goes_on)
    sign, closed, limit = 2 * side - 1, has_neighbour[i, side], np.array(limits)[side]
    other = np.where(closed, i + sign, i - sign * goes_on[i, 1 - side])
    ends = np.where(closed, np.nan, limit)
    rows = np.flatnonzero(closed | (np.isfinite(limit) & (x[i] != limit)))
    # Along sign · x, every search starts inside and heads up.
    sign, lines, pairs = sign[rows], line[i[rows]], np.array([other, i])[:, rows]
    scale = np.broadcast_to(scales, len(grids))[lines]
    ends[rows] = sign * _crossings(
        lambda t, k: excess(sign[k] * t, lines[k]),
        sign * x[pairs],
        f[pairs],
        sign * limit[rows],
        scale,
        tolerance,
    )
    pieces = (ends[line[i] == j].reshape(-1, 2).tolist() for j in range(len(grids)))
    return [[(low, high) for low, high in own] for own in pieces]


def _crossings(
    excess: Excess, x: Array, f: Array, limit: Array, scale: Array, tolerance: float
) -> Array:
    """Where each excess turns positive above x[1], or else the limit.

    `x` and `f` hold the last two places and their excess. At first x[1] is accepted, and x[0] is
    either rejected and above it, or accepted and not above it.
    """
    inside, outside = x[1].copy(), np.where(f[0] < 0, np.inf, x[0])
    origin, stride = np.minimum(x[0], x[1] - scale), FIRST_STRIDE
    swap = np.abs(f[0]) < np.abs(f[1])
    x, f = np.where(swap & (x[0] > x[1]), [x[::-1], f[::-1]], [x, f])
    ends, stalled = np.full(len(inside), np.nan), np.zeros(len(inside), dtype=bool)
    for _ in range(MOST_STEPS):
        with np.errstate(all="ignore"):
            secant = x[1] - f[1] * (x[1] - x[0]) / (f[1] - f[0])
        usable = np.isfinite(f).all(axis=0) & (inside <= secant) & (secant <= outside)
        close = np.maximum(np.abs(f[1]), np.abs(secant - x[1]) / scale) <= tolerance
        narrow = outside - inside <= AT_JUMP * tolerance * scale + 4 * np.spacing(np.abs(inside))
        found = np.select([usable & close, narrow | (inside >= limit)], [secant, inside], np.nan)
        ends = np.where(np.isnan(ends), np.minimum(found, limit), ends)
        if not len(rows := np.flatnonzero(np.isnan(ends))):
            break
        farthest = np.minimum(inside + stride * (inside - origin), limit)
        fallback = np.where(np.isinf(outside), farthest, (inside + outside) / 2)
        trial = np.where(usable & ~stalled, secant, fallback)
        trial = np.where(np.isinf(outside), np.minimum(trial, farthest), trial)[rows]
        value, stride = excess(trial, rows), stride * STRIDE_GROWTH
        stalled[rows] = ~stalled[rows] & ~(np.abs(value) < np.abs(f[1, rows]) / 2)
        x[:, rows], f[:, rows] = [x[1, rows], trial], [f[1, rows], value]
        inside[rows[value < 0]], outside[rows[~(value < 0)]] = trial[value < 0], trial[~(value < 0)]
    return np.where(np.isnan(ends), np.minimum(outside, limit), ends)
