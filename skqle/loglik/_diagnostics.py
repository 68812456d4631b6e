"""What could be wrong with a metamodel."""

import numpy as np

from .._checks import quoted
from .._typing import Array
from ._model import Metamodel

SIGNIFICANT = 0.005


def data_warnings(theta: Array, loglik: Array, finite: Array) -> list[str]:
    """Of log-likelihoods that are −inf, or cut off at a floor."""
    found = []
    if not finite.all():
        found.append(
            f"{np.sum(~finite)} of {len(finite)} simulations have a log-likelihood of -inf and "
            "were left out, which flatters the points where they occur. Use more particles, or a "
            "measurement density with heavier tails."
        )
    values = (loglik if finite.all() else loglik[finite]).reshape(finite.sum(), -1)
    lowest = values.min()
    ties = values == lowest
    ties &= ~ties.all(axis=0)  # an observation that never changes is no floor
    count = ties.sum()
    if count >= 3 and len(np.unique(theta[finite][ties.any(axis=1)], axis=0)) >= 3:
        found.append(
            f"{count} log-likelihoods equal the lowest value, {lowest:.6g}, as if cut off at a "
            "floor. That flattens the curve and biases the fit; remove the floor or avoid the "
            "parameters that reach it."
        )
    return found


def fit_warnings(model: Metamodel, names: list[str]) -> list[str]:
    found, flat = [], model.regression.flat_directions()
    if not model.has_peak:
        found.append(
            f"{_why_no_peak(model, names, flat)} The estimate is only the best point of that "
            "range, and has no standard error. Simulate over another range, or more often; very "
            "wide bounds may need log_scale."
        )
    elif flat.any() and model.surface.is_quadratic:
        found.append(
            f"The curvature in {quoted(np.array(names)[flat])} is within noise: it may have no "
            "effect, and standard errors are unreliable. Use conf_int(), or simulate more widely."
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


def _why_no_peak(model: Metamodel, names: list[str], flat: Array) -> str:
    if model.surface.is_concave(model.peak):
        low, high = model.points.min(axis=0), model.points.max(axis=0)
        at_edge = (model.peak <= low) | (model.peak >= high)
        return f"The maximum lies outside the sampled range of {quoted(np.array(names)[at_edge])}."
    suspects = np.array(names)[flat].tolist() or names
    return (
        f"The fit is convex or flat in {quoted(suspects)}, so it has no maximum: noise hides the "
        "curvature, a parameter has no effect, or the maximum is outside the sampled range."
    )
