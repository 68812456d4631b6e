"""What could be wrong with a metamodel."""

import numpy as np

from .._checks import quoted
from .._typing import Array
from ._model import Metamodel

SIGNIFICANT = 0.005


def data_warnings(loglik: Array, finite: Array) -> list[str]:
    """Of log-likelihoods that are −inf, or cut off at a floor."""
    found = []
    if not finite.all():
        found.append(
            f"{np.sum(~finite)} of {len(finite)} simulations have a log-likelihood of -inf and "
            "were left out, which flatters the points where they occur. Use more particles, or a "
            "measurement density with heavier tails."
        )
    values = loglik if finite.all() else loglik[finite]
    lowest = values.min(initial=np.inf)
    if 3 <= (count := np.count_nonzero(values == lowest)) < values.size:
        found.append(
            f"{count} log-likelihoods equal the lowest value, {lowest:.6g}, as if cut off at a "
            "floor. That flattens the curve and biases the fit; remove the floor or avoid the "
            "parameters that reach it."
        )
    return found


def fit_warnings(model: Metamodel, names: list[str]) -> list[str]:
    found = []
    if not model.has_peak:
        at_edge = (model.peak <= model.points.min(axis=0)) | (
            model.peak >= model.points.max(axis=0)
        )
        cause = (
            f"The maximum lies outside the sampled range of {quoted(np.array(names)[at_edge])}."
            if model.surface.is_concave(model.peak)
            else "The fit is convex or flat in some direction, so has no maximum: noise hides "
            "the curvature, a parameter has no effect, or the maximum is outside the sampled range."
        )
        found.append(
            f"{cause} The estimate is only the best point of that range, and has no standard "
            "error. Simulate over a wider range, or more often."
        )
    if model.sampling is not None and np.linalg.eigvalsh(model.sampling.k1).min() < 0:
        found.append(
            "The estimate of K1 is indefinite, as simulation noise hides the data's variation; "
            "its negative part was set to zero. Add simulations, or spread them more widely."
        )
    if (pvalue := model.regression.noise_trend_pvalue()) < SIGNIFICANT:
        found.append(
            f"The noise variance changes with theta (p = {pvalue:.2g}), the symptom of Jensen "
            "bias: the estimate may differ from the maximum likelihood estimate by more than its "
            "standard error shows. Compare second_order_mesle(), and use more particles."
        )
    return found
