"""Looking for a shorter scale in what a fit calls noise.

A trend with a season has two optima: a long scale that takes the season for noise, and a short one
that follows it. Subsets of the sites show only the first.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._base.typing import Array
from ._likelihood import LENGTHS, LOG_RATIO, LOG_VARIANCE, Likelihood

LEAST_SCORE = 0.6  # in standard errors per log n, to start a scan; more sites cost more
LEAST_NOISE = 0.2  # share of the leave-one-out variance, below which no scale can hide in it
NOISE_LEFT = (0.5, 0.01)  # shares of the nugget that may remain at the shorter scale


def shorter_scales(fit: Likelihood) -> list[list[Array]]:
    """Sequences of φ, in which length scales halve down to the sites' spacing; often none."""
    if not fit.model.free[LENGTHS].any() or not fit.kernel.sill or len(fit.sites) < 10:
        return []
    # At a short scale the process has about the data's variance. Very long scales stand for slopes
    # of σ / ℓ, which must survive the change in σ.
    variance, scans = fit.sites.values.var() + fit.nugget, []
    kept = np.maximum(fit.phi[LENGTHS] - np.log(fit.variance / variance) / 2, 0)
    for inputs in _unresolved_inputs(fit):
        lengths = np.minimum(fit.phi[LENGTHS], np.where(inputs, 0, kept))
        spacing = len(fit.sites) ** (-1 / inputs.sum())
        drops = np.arange(0, lengths[inputs].min() - np.log(spacing / 2), np.log(2))
        for share in NOISE_LEFT if fit.model.free[LOG_RATIO] else NOISE_LEFT[:1]:
            phi = fit.phi.copy()
            phi[LOG_RATIO] = np.log(max(share * fit.nugget / variance, 1e-16))
            phi[LOG_VARIANCE] = np.log(variance)
            scan = [np.r_[lengths - drop * inputs, phi[len(lengths) :]] for drop in drops]
            scans.append([np.clip(step, *fit.model.bounds) for step in scan])
    return [scan for scan in scans if scan]


def _unresolved_inputs(fit: Likelihood) -> list[Array]:
    """Masks of inputs along which neighbours' errors agree: the clearest one, and all at once."""
    points, (n, d) = fit.sites.points, fit.sites.points.shape
    lower = fit.system.lower_precision()
    if np.mean(fit.noise * lower.diagonal()) < LEAST_NOISE:
        return []
    orders = np.argsort(points.T, axis=1)
    scores = [_pair_score(fit, lower, np.array([order[:-1], order[1:]])) for order in orders]
    threshold = LEAST_SCORE * np.log(n)  # the largest of d scores must pass it by what chance adds
    found = [np.arange(d) == np.argmax(scores)] if max(scores) > threshold + np.log(d) / 2 else []
    if d > 1:
        nearest = KDTree(fit.scaled).query(fit.scaled, k=2)[1][:, 1]
        if _pair_score(fit, lower, np.array([np.arange(n), nearest])) > threshold:
            found.append(fit.phi[LENGTHS] < fit.phi[LENGTHS].min() + 2)
    return found


def _pair_score(fit: Likelihood, lower: Array, pairs: Array) -> float:
    """The standardised score for a covariance within pairs: Σ (Qy)ᵢ (Qy)ⱼ − Qᵢⱼ."""
    j, i = np.unique(np.sort(pairs, axis=0), axis=1)
    excess = fit.weights[i] @ fit.weights[j] / fit.variance - lower[i, j].sum()
    return float(excess / np.sqrt(np.sum(lower[i, i] * lower[j, j] + lower[i, j] ** 2)))
