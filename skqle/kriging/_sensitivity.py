"""Which inputs matter: Sobol' indices and main effects, with the surrogate's error."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from .._base.checks import quoted
from .._base.exceptions import warn
from .._base.points import sobol
from .._base.typing import Array
from ..exceptions import IdentificationWarning
from ..inference import get_axes, plain
from ._core import Output
from ._domain import Domain

N_DRAWS = 400  # of the surrogate's error
N_ANCHORS = 256  # points that carry a draw from one block to the next
BLOCK = 384  # points that are drawn together
N_SAMPLES, N_ROWS = 8, 2048  # independent Sobol' samples for the prediction, and rows of each
N_DRAWN_ROWS = 512  # rows for the draws, which cost far more and only correct the prediction
COSTLY_FIT = 1000  # training rows, beyond which the prediction gets no more rows than the draws
RESOLUTION = 1e-3  # a lower limit below this is zero, which no drawn index ever quite is
ROWS_TO_TELL_NOISE = 10  # per input; with fewer, a nugget may well be all signal
N_GRID = 33  # places on a main effect's curve
REMEDY = (
    "Refit on inputs that vary freely, such as ratios in place of shares, or add runs that vary "
    "these separately."
)


def sobol_indices(
    output: Output, domain: Domain, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    """A row per input. One that is fixed has indices of 0."""
    table, unseen = np.zeros((len(domain.low), 2, 3)), domain.unseen
    free = np.flatnonzero(domain.free & ~unseen)
    if not np.ptp(output.y):
        text = "y is constant, so there is no variance to share out. All indices are given as 0."
        warn(IdentificationWarning(text))
    elif len(free) == 1:
        table[free] = 1
    elif len(free) and (relations := domain.broken_relations(output.inputs)):
        table[free] = np.nan, 0, 1
        warn(domain.dependence(relations, f"The indices are unknown. {REMEDY}"))
    elif len(free):
        table[free] = _estimates_and_limits(output, domain, free, alpha, rng).T
    if unseen.any():
        table[unseen] = np.nan, 0, 1
        names = quoted(np.array(domain.encoder.names)[unseen])
        text = (
            f"The effect of {names} is unknown, since X has one value of it. The other indices "
            "hold at that value. Add runs that vary it, or leave it out of bounds."
        )
        warn(IdentificationWarning(text))
    columns = [kind + end for kind in ("first", "total") for end in ("", "_lower", "_upper")]
    return pd.DataFrame(table.reshape(-1, 6), domain.encoder.names, columns)


def _estimates_and_limits(
    output: Output, domain: Domain, free: Array, alpha: float, rng: np.random.Generator
) -> Array:
    """(3, 2, free inputs): estimate, lower and upper limit, of the first and total indices.

    A plausible index is the prediction's, plus its Monte Carlo error, plus the change from the
    prediction to a draw of the process on common points.
    """

    def sample(n: int) -> Array:
        """(2 + free inputs, n, d): A, B, and A with each column in turn from B."""
        a, b = np.hsplit(sobol(n, 2 * len(domain.low), rng), 2)
        return np.stack([a, b, *(np.where(np.arange(a.shape[1]) == j, b, a) for j in free)])

    n = N_ROWS if len(output.y) <= COSTLY_FIT else N_DRAWN_ROWS
    predicted = np.stack([_predict(output, domain, sample(n)) for _ in range(N_SAMPLES)], -1)
    repeats = _indices(predicted)
    estimate, error = repeats.mean(axis=0), stats.sem(repeats)
    unit = sample(N_DRAWN_ROWS)
    changes = _indices(_draw(output, domain, unit, rng))
    changes -= _indices(_predict(output, domain, unit)[..., None])
    plausible = estimate + changes + error * rng.standard_t(N_SAMPLES - 1, changes.shape)
    middle, lower, upper = np.quantile(plausible, [0.5, alpha / 2, 1 - alpha / 2], axis=0)
    # Draws are rougher than the response if the variance errs on the safe side, and then all
    # their indices lean one way. The limits therefore reach as far around the prediction's too.
    lower += np.minimum(estimate - middle, 0)
    upper += np.maximum(estimate - middle, 0)
    unplaced = _unplaced_shares(output.latent, domain.points(unit[0], output.inputs))[:, None]
    lower, upper = lower * (1 - unplaced), upper * (1 - unplaced) + unplaced
    return np.clip([estimate, np.where(lower < RESOLUTION, 0, lower), upper], 0, 1)


def _unplaced_shares(process: Output, points: Array) -> Array:
    """The shares of the variance that may belong to any input: of first and of total indices.

    The draws trust the fit on two things that few rows cannot settle. One is that its nugget is
    noise, and no effect of an input. The other is which inputs interact in its error.
    """
    mean, variance = process.moments(points)
    n, d = process.inputs.points.shape
    has_replicates = process.inputs.site.max() + 1 < n
    share = 0 if has_replicates else min(ROWS_TO_TELL_NOISE * d / n, 1) ** 2
    hidden = share * process.hyperparameters.nugget
    unplaced = np.array([hidden, hidden + variance.mean()])
    return unplaced / (mean.var() + unplaced[1] or 1.0)


def _indices(values: Array) -> Array:
    """From (2 + inputs, n, functions) to (functions, 2, inputs)."""
    pages = values.mT
    found = stats.sobol_indices(
        func={"f_A": pages[0], "f_B": pages[1], "f_AB": pages[2:]}, n=values.shape[1]
    )
    shape = values.shape[2], len(values) - 2
    return np.stack([found.first_order.reshape(shape), found.total_order.reshape(shape)], axis=1)


def _predict(output: Output, domain: Domain, unit: Array) -> Array:
    """The centre of the draws: from (pages, n, d) to (pages, n)."""
    means = [output.latent.mean(domain.points(page, output.inputs)) for page in unit]
    return output.unwarp(np.array(means))


def _draw(output: Output, domain: Domain, unit: Array, rng: np.random.Generator) -> Array:
    """Draws of the response: from (pages, n, d) to (pages, n, N_DRAWS).

    The points are too many for one covariance matrix. Each block of rows, with all their pages,
    is drawn exactly, given the same values at some anchors. Those carry the broad part of the
    error, which is the part that does not average out.
    """
    process, (pages, n, d) = output.latent, unit.shape
    anchors = domain.points(sobol(N_ANCHORS, d, rng), output.inputs)
    shared = rng.standard_normal((N_ANCHORS, N_DRAWS))
    draws, rows = np.empty((pages, n, N_DRAWS)), max(BLOCK // pages, 1)
    for start in range(0, n, rows):
        points = domain.points(unit[:, start : start + rows], output.inputs)
        root = _cholesky(process.covariance(np.vstack([anchors, points])))[N_ANCHORS:]
        normals = np.vstack([shared, rng.standard_normal((len(points), N_DRAWS))])
        values = output.unwarp(process.mean(points)[:, None] + root @ normals)
        draws[:, start : start + rows] = values.reshape(pages, -1, N_DRAWS)
    return draws


def _cholesky(covariance: Array) -> Array:
    """With the least jitter that outweighs the rounding errors of a difference of large terms."""
    identity = np.eye(len(covariance)) * np.abs(covariance).max()
    for jitter in np.geomspace(1e-6, 1e4, 11):
        try:
            return linalg.cholesky(covariance + jitter * identity, lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
    return np.zeros_like(covariance)  # by diagonal dominance, only a zero matrix gets here


def main_effect(
    output: Output, domain: Domain, j: int, alpha: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Places from input j's low (0) to its high (1), the mean response, and limits (2, places)."""
    count = len(domain.levels.get(j, ()))
    count = count if domain.is_category(j) else min(count, N_GRID)
    grid = (np.arange(count) + 0.5) / count if count else np.linspace(0, 1, N_GRID)
    unit = np.tile(sobol(N_DRAWN_ROWS, len(domain.low), rng), (len(grid), 1, 1))
    unit[..., j] = grid[:, None]
    predicted, few = _predict(output, domain, unit), N_DRAWN_ROWS // 16
    changes = _draw(output, domain, unit[:, :few], rng) - predicted[:, :few, None]
    curve = predicted.mean(axis=1)
    if count and not domain.is_category(j):  # listed numbers need not be evenly spaced
        grid = (domain.codes(unit[:, 0])[:, j] - domain.low[j]) / (domain.high - domain.low)[j]
    return grid, curve, curve + np.quantile(changes.mean(axis=1), [alpha / 2, 1 - alpha / 2], 1)


def plot_main_effects(
    output: Output, domain: Domain, inputs: Any, alpha: float, rng: np.random.Generator, ax: Any
) -> Any:
    known = domain.free & ~domain.unseen
    wanted = range(len(known)) if inputs is None else domain.find(inputs, "inputs")
    if not (shown := [j for j in wanted if known[j]]):
        raise ValueError("There is nothing to plot: an input must vary both in X and in bounds.")
    if relations := domain.broken_relations(output.inputs):
        warn(domain.dependence(relations, f"The curves and their bands are guesses. {REMEDY}"))
    ax = get_axes(ax)
    for j in shown:
        grid, curve, limits = main_effect(output, domain, j, alpha, rng)
        name = plain(domain.encoder.names[j])
        if domain.is_category(j):
            colour = ax.plot(grid, curve, "o", label=name)[0].get_color()
            ax.vlines(grid, *limits, color=colour)
            levels = domain.category(j).levels[domain.levels[j]]
            for level, *place in zip(levels, grid, curve):
                ax.annotate(plain(level), place, (6, 4), textcoords="offset points", color=colour)
        else:
            label = f"{name} ({domain.low[j]:.3g} to {domain.high[j]:.3g})"
            colour = ax.plot(grid, curve, label=label)[0].get_color()
            ax.fill_between(grid, *limits, color=colour, alpha=0.2, linewidth=0)
    ax.set_xticks([0, 0.5, 1], ["low", "middle", "high"])
    ax.set(xlabel="Value of the input", ylabel="Response, averaged over the others")
    ax.fill_between([], [], color="gray", alpha=0.2, label=f"{100 * (1 - alpha):g}% interval")
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1))
    return ax
