"""How the estimate follows the quasi-score when the model is wrong."""

from itertools import combinations

import numpy as np

from ..._base.typing import Array
from ...simulation import Rerun
from .._rounds import Fit

FEWEST_RUNS = 10  # at each point, to tell their scatter
REACH = 2.0  # of a step, in standard errors: a second difference needs room above the noise
ROOM = 0.45  # of the way to a bound, so that the sum of two steps stays inside
SHRINK = 0.8  # of the steps, until the constraint allows them all
FLATTEST = 0.05  # share of I; with less slope the root is no better than its surroundings


def bread(fit: Fit, rerun: Rerun, rng: np.random.Generator) -> Array | None:
    """H⁻¹I, for the slope H = −dQ/dθ of the quasi-score Q = J'W(y − Z); None if Q is flat.

    H − I is the residual y − Z times the slopes of J and W. The surrogate knows those too poorly,
    so they come from new runs, and H − I is shrunk by its share of simulation error.
    """
    root = fit.roots[0]
    factor, free = np.eye(len(root.point)), ~(root.near_bound | root.unresolved)
    if not free.any() or root.near_edge:
        return factor
    # In the directions of these columns, I is the identity.
    inner = np.ix_(free, free)
    axes = factor[:, free] @ np.linalg.inv(np.linalg.cholesky(root.score.information[0][inner])).T
    draws = _departures(fit, rerun, axes, rng)
    departure, noise = draws.mean(axis=0), draws.var(axis=0, ddof=1).sum() / len(draws)
    trusted = max(1 - noise / max(np.sum(departure**2), 1e-300), 0)
    slope = np.eye(free.sum()) + trusted * departure
    if np.linalg.eigvals(slope).real.min() < FLATTEST:
        return None
    factor[inner] = axes[free] @ np.linalg.inv(axes[free] @ slope)
    return factor


def _departures(fit: Fit, rerun: Rerun, axes: Array, rng: np.random.Generator) -> Array:
    """Independent estimates of (H − I)ⱼₖ = Jⱼ'W Vₖ e − Zⱼₖ'e, with e = W(y − Z).

    The subscripts are derivatives along `axes`, taken by central differences.
    """
    root, q = fit.roots[0], axes.shape[1]
    room = np.minimum(root.point, 1 - root.point)[:, None]
    sizes = np.minimum(
        REACH, ROOM * np.min(room / np.abs(axes).clip(1e-300), 0, where=axes != 0, initial=np.inf)
    )
    steps, pairs = (axes * sizes).T, list(combinations(range(q), 2))
    shifts = np.array([*steps, *(steps[j] + steps[k] for j, k in pairs)])
    while not fit.space.allows_unit(root.point + np.vstack([shifts, -shifts])).all():
        sizes, shifts = SHRINK * sizes, SHRINK * shifts
    runs = _paired_runs(fit, rerun, root.point + np.vstack([0 * steps[:1], shifts, -shifts]), rng)
    centre, above, below = np.split(runs, [1, 1 + len(shifts)])

    pull = root.score.weights[0] @ root.score.residual[0]
    second = (above + below - 2 * centre) @ pull
    curvature = np.zeros((runs.shape[1], q, q))
    curvature[:, range(q), range(q)] = second[:q].T
    for (j, k), both in zip(pairs, second[q:]):
        curvature[:, j, k] = curvature[:, k, j] = (both - second[j] - second[k]) / 2
    found = -curvature / np.outer(sizes, sizes)
    if not isinstance(root.target.weights, np.ndarray):  # else W does not follow V
        for sign, side in (1, above[:q]), (-1, below[:q]):
            noise = side - side.mean(axis=1, keepdims=True)
            products = np.einsum(
                "knp,jp,kn->njk", noise, axes.T @ root.score.lever[0], noise @ pull
            )
            found += sign * products / (2 * sizes * root.target.repeats)
    return found


def _paired_runs(fit: Fit, rerun: Rerun, points: Array, rng: np.random.Generator) -> Array:
    """(points, runs, p), about as many as the fit had. Shared seeds cancel most of their noise."""
    n, seed = max(len(fit.runs.points) // len(points), FEWEST_RUNS), rng.integers(2**63)
    runs = np.full((len(points), n, len(fit.standardiser.kept)), np.nan)
    for found, theta in zip(runs, fit.space.from_unit(points)):
        rows, outputs = rerun.statistics(np.tile(theta, (n, 1)), np.random.default_rng(seed))
        found[rows] = fit.standardiser.apply(outputs[:, fit.order])
    runs = runs[:, np.isfinite(runs).all(axis=(0, 2))]
    if runs.shape[1] < FEWEST_RUNS / 2:
        raise ValueError("Too many simulations fail near the estimate to give robust errors.")
    return runs
