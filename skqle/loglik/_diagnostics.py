"""What could be wrong with a metamodel."""

import numpy as np
from scipy import optimize, special

from .._base.checks import quoted
from .._base.linalg import independent_columns
from .._base.polynomial import monomial_gradients, monomials, n_terms
from .._base.typing import Array
from ..exceptions import ConvergenceWarning, IdentificationWarning, SimulatorWarning, SkqleWarning
from ._polynomial import Metamodel
from ._screening import SIGNIFICANT

NOTABLE_SHIFT = 0.5  # in standard errors; it lowers the coverage of a 95% interval to 92%
RUNS_PER_TERM = 8  # squared residuals are so noisy that fewer support only a linear trend


def fit_warnings(model: Metamodel, names: list[str]) -> list[SkqleWarning]:
    found: list[SkqleWarning] = []
    flat = model.regression.flat_directions()
    if model.has_peak and flat.any() and model.regression.guarded(wide=False).is_quadratic:
        found.append(
            IdentificationWarning(
                f"The curvature in {quoted(np.array(names)[flat])} is within noise: it may have no "
                "effect, and standard errors are unreliable. Use conf_int(), or simulate more "
                "widely."
            )
        )
    if model.sampling is not None and np.linalg.eigvalsh(model.sampling.k1).min() < 0:
        found.append(
            ConvergenceWarning(
                "The estimate of K1 is indefinite, as simulation noise hides the data's variation; "
                "its negative part was set to zero. Add simulations, or spread them more widely."
            )
        )
    if model.has_peak:
        regression, inverse = model.regression, model.inverse_curvature
        # Residuals of the guarded fit, so that lack of fit is not taken for noise.
        residuals = regression.totals - model.surface.value(model.points)
        covariance = model.estimate_covariance(with_data=True)
        if model.sampling is None:
            covariance = covariance + inverse  # as if the curvature were the information
        found += jensen_warnings(
            model.points, residuals, regression.weights, model.peak, inverse, covariance, names
        )
    return found


def jensen_warnings(
    points: Array,
    residuals: Array,
    weights: Array,
    peak: Array,
    inverse_curvature: Array,
    covariance: Array,
    names: list[str],
) -> list[SkqleWarning]:
    """Of a Jensen bias that moves the estimate both significantly and notably.

    The mean lies v / 2 below the log-likelihood, for a noise variance v(θ), so the peak is off by
    −H⁻¹ ∇v / 2. `covariance` is the estimate's, and includes the data's sampling error.
    """
    squares = weights * residuals**2 * np.mean(1 / weights)
    if not squares.any():
        return []
    gradient, error = variance_gradient(points, squares, peak)
    pvalue = special.chdtrc(len(peak), gradient @ np.linalg.pinv(error) @ gradient)
    shifts = np.abs(inverse_curvature @ gradient / 2) / np.sqrt(np.diag(covariance))
    if not (pvalue < SIGNIFICANT and shifts.max() > NOTABLE_SHIFT):
        return []
    return [
        SimulatorWarning(
            f"The noise variance changes with theta (p = {pvalue:.2g}), the symptom of Jensen "
            f"bias: the estimate of {quoted(np.array(names)[shifts > NOTABLE_SHIFT])} may differ "
            f"from the maximum likelihood estimate by {shifts.max():.1f} standard errors. Compare "
            "second_order_mesle(), and use more particles."
        )
    ]


def variance_gradient(points: Array, squares: Array, peak: Array) -> tuple[Array, Array]:
    """∇v at the peak, and its covariance, by a gamma regression of the squared residuals.

    log v is a polynomial, so that very noisy runs far away do not set the slope at the peak.
    """
    (m, d), centre = points.shape, points.mean(axis=0)
    # A whole number may be the same in all of these runs.
    scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1)
    degree = 2 if m >= RUNS_PER_TERM * n_terms(d, 2) else 1
    design, at = monomials((points - centre) / scale, degree), (peak[None] - centre) / scale
    kept = independent_columns(design)
    basis, triangle = np.linalg.qr(design[:, kept])
    logs = np.log(squares / squares.mean() + 1e-12)

    def deviance(scores: Array) -> tuple[float, Array]:
        ratios = np.exp(np.minimum(logs - basis @ scores, 50))
        return np.sum(ratios + basis @ scores), basis.T @ (1 - ratios)

    scores = optimize.minimize(deviance, np.zeros(len(triangle)), jac=True, method="L-BFGS-B").x
    dispersion = max(np.var(np.exp(logs - basis @ scores)), 2)  # 2 for normal noise
    rows = np.vstack([monomials(at, degree), monomial_gradients(at, degree)[0]])
    rows = np.linalg.solve(triangle.T, rows[:, kept].T).T
    to_gradient = squares.mean() * np.exp(rows[0] @ scores) * rows[1:] / scale[:, None]
    return to_gradient @ scores, dispersion * to_gradient @ to_gradient.T
