"""Tests that the expected log-likelihood has its maximum at given values.

Each takes standardised (m, len(index)) values for the parameters at `index`. The others are
profiled out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from ..._base.linalg import apply, blocks, mahalanobis, map_eigenvalues
from ..._base.polynomial import derivative_matrices
from ..._base.typing import Array, Interval
from ..._numerics import invert
from ...inference import Tests, monte_carlo_pvalue
from ._blocks import positive_part
from ._model import Metamodel
from ._regression import Surface

N_DRAWS = 20_000
SMALLEST_WALD = 2  # a smaller Wald statistic of a curvature is noise, and adds no correction
FARTHEST = 2.5  # the default test extrapolates to this many half-widths of the sampled range
# Places on a line, dense within about one unit. The F test's sets can have a piece anywhere.
WHOLE_LINE = np.r_[-1e8, -1e4, np.tan(np.linspace(-np.pi / 2, np.pi / 2, 201)[1:-1]), 1e4, 1e8]


def polynomial_tests(
    model: Metamodel, method: str, with_data: bool, seed: int, index: list[int], values: Array
) -> Tests:
    """By the method of that name, in blocks of values."""
    if method == "monte_carlo":
        return monte_carlo_tests(model, index, values, with_data, seed)
    tests: Any = {
        "auto": partial(guarded_tests, with_data=with_data),
        "f": partial(f_tests, with_data=with_data),
        "mcap": mcap_tests,
    }[method]
    width = 40 * len(model.peak) * len(model.surface.coefficients)
    parts = [tests(model, index, values[part]) for part in blocks(len(values), width)]
    statistic, pvalue = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    return parts[0]._replace(statistic=statistic, pvalue=pvalue)


def polynomial_sets(
    model: Metamodel, tests: Callable[[list[int], Array], Tests], alpha: float, widths: Array
) -> list[list[Interval]]:
    """Each parameter's values that ``tests(index, values)`` accept. `widths` are rough guesses."""
    plain, peak = model.regression.plain, model.peak
    # The paper's tests centre on the quadratic's stationary point, wherever that is.
    vertex = peak - np.linalg.pinv(plain.hessian(peak)) @ plain.slope(peak[None])[0]
    sets = []
    for j, width in enumerate(np.minimum(widths, 1)):

        def excess(values: Array, _: Array, j: int = j) -> Array:
            return special.ndtri(alpha / 2) - special.ndtri(tests([j], values[:, None]).pvalue / 2)

        grid = np.add.outer([peak[j], vertex[j]], width * WHOLE_LINE).ravel()
        sets.append(invert(excess, [grid], width, tolerance=1e-7)[0] or [(peak[j], peak[j])])
    return sets


def profile_points(
    model: Metamodel, surface: Surface, index: list[int], values: Array
) -> tuple[Array, Array]:
    """Points that maximise over the other parameters, and R = [I, −H_AB H_BB⁻¹].

    R times the slope is the profile's slope, and is to first order unmoved by an error in them.
    """
    d = len(model.peak)
    others = [j for j in range(d) if j not in index]
    points, reduce = np.tile(model.peak, (len(values), 1)), np.eye(d)[index]
    points[:, index] = values
    if others:
        hessian = surface.hessian(model.peak)
        inverse = np.linalg.pinv(hessian[np.ix_(others, others)], hermitian=True)
        reduce[:, others] = -hessian[np.ix_(index, others)] @ inverse
        for _ in range(1 if surface.is_quadratic else 6):
            points[:, others] -= surface.slope(points)[:, others] @ inverse
            if not surface.is_quadratic:
                points[:, others] = np.clip(points[:, others], -FARTHEST, FARTHEST)
    return points, reduce


def _f_statistic(model: Metamodel, slope: Array, covariance: Array) -> Array:
    """(M − k) g' C⁻¹ g / (M d), with C = σ̂² S + n K₁."""
    factor = model.regression.df / len(model.points) / slope.shape[-1]
    return factor * mahalanobis(slope, covariance)


def f_tests(model: Metamodel, index: list[int], values: Array, with_data: bool) -> Tests:
    """Proposition 3.4, or without the data's variance Proposition 3.3."""
    regression = model.regression
    points, reduce = profile_points(model, regression.plain, index, values)
    basis = reduce @ regression.plain.slope_basis(points)
    covariance = regression.sigma2 * basis @ regression.plain.noise @ basis.mT
    if with_data and model.sampling is not None:
        covariance += reduce @ positive_part(model.sampling.k1) @ reduce.T
    statistic = _f_statistic(model, basis @ regression.plain.coefficients, covariance)
    df = len(index), regression.df
    return Tests(statistic, special.fdtrc(*df, statistic), df, "F test")


def monte_carlo_tests(
    model: Metamodel, index: list[int], values: Array, with_data: bool, seed: int
) -> Tests:
    """Appendix C: the F statistic against draws in which σ² and K₁ are estimated anew."""
    tests = f_tests(model, index, values, with_data)
    sampling, regression = model.sampling, model.regression
    if not with_data or sampling is None:
        return tests  # the F distribution is exact
    rng, plain, m = np.random.default_rng(seed), regression.plain, len(model.points)
    points, reduce = profile_points(model, plain, index, model.peak[None, index])
    basis = plain.slope_basis(np.vstack([points, 0 * points]))
    at_peak, at_centre = basis @ plain.noise @ basis.mT
    second_stage = m / (m - 1)
    truth = second_stage * (regression.sigma2 * at_peak + positive_part(sampling.k1))
    slopes = rng.standard_normal((N_DRAWS, len(truth))) @ np.linalg.cholesky(truth).T
    sigma2 = second_stage * regression.sigma2 * rng.chisquare(regression.df, (N_DRAWS, 1, 1)) / m
    df = sampling.n_blocks - 1
    scale = (sampling.spread_at_centre + 1e-12 * truth) / df
    spreads = stats.wishart.rvs(df, scale, N_DRAWS, random_state=rng).reshape(N_DRAWS, *truth.shape)
    covariances = sigma2 * at_peak + positive_part(spreads - sigma2 * at_centre)
    draws = _f_statistic(model, slopes @ reduce.T, reduce @ covariances @ reduce.T)
    pvalue = monte_carlo_pvalue(tests.statistic, draws)
    return Tests(tests.statistic, pvalue, None, "Monte Carlo test")


def guarded_tests(model: Metamodel, index: list[int], values: Array, with_data: bool) -> Tests:
    """The slope against its variance at the tested point, with higher-order terms allowed for."""

    def distance(values: Array) -> tuple[Array, Array]:
        points, reduce = profile_points(model, model.surface, index, values)
        covariance = reduce @ model.slope_covariance(points, with_data) @ reduce.T
        slope = apply(reduce, model.surface.slope(points))
        found = mahalanobis(slope, covariance)
        # No higher-order term can move a peak that the runs bracket to far beyond them.
        beyond = np.clip((np.abs(values).max(axis=1) - 1) / (FARTHEST - 1), 0, 1)
        if model.has_peak and beyond.any():
            quadratic = k * f_tests(model, index, values, with_data).statistic
            found = np.maximum(found, beyond * quadratic)
        return found, np.sum(slope * (values - model.peak[index]), axis=1) < 0

    k = len(index)
    df = max(_satterthwaite(model, with_data), k)
    statistic = _largest_on_the_way(model, index, values, distance) * (df - k + 1) / (df * k)
    statistic *= _profiling_factor(model, index, with_data)
    dfs = k, df - k + 1  # Hotelling's T²
    return Tests(statistic, special.fdtrc(*dfs, statistic), dfs, "Guarded slope test")


def _profiling_factor(model: Metamodel, index: list[int], with_data: bool) -> float:
    """1 + Σ 1 / Wᵢ, where Wᵢ are the Wald statistics of the curvature in the other parameters.

    Profiling along a weak curvature absorbs some of the slope. The χ² density is then damped by
    ∏ √(1 − x / κᵢ), with κᵢ ≈ Wᵢ + x (after Guggenberger, Kleibergen and Mavroeidis 2019),
    which is close to dividing x by this factor.
    """
    surface, d = model.surface, len(model.peak)
    if not (others := [j for j in range(d) if j not in index]):
        return 1.0
    error = surface.error
    if with_data and model.sampling is not None:
        error = error + model.sampling.variation
    covariance = model.slope_covariance(model.peak[None], with_data)[0]
    whiten = map_eigenvalues(covariance, lambda v: np.maximum(v, 1e-14 * v.max()) ** -0.5)
    basis = whiten @ surface.slope_basis(model.peak[None])[0]
    columns = basis @ derivative_matrices(d, surface.degree)[others]
    curvature = columns @ surface.coefficients
    noise = np.einsum("iak,jak->ij", columns @ error, columns) / d
    inverse_wald = np.linalg.eigvals(np.linalg.pinv(curvature @ curvature.T) @ noise).real
    return 1 + np.clip(inverse_wald, 0, 1 / SMALLEST_WALD).sum()


def _satterthwaite(model: Metamodel, with_data: bool) -> float:
    """Degrees of freedom of the slope's variance, which comes from residuals and from blocks."""
    if not with_data or model.sampling is None:
        return model.regression.df
    basis = model.surface.slope_basis(model.peak[None])[0]
    total = model.slope_covariance(model.peak[None], True)[0]
    blocks, residuals = (
        min(np.trace(np.linalg.solve(total, basis @ part @ basis.T)) / len(total), 1)
        for part in (model.sampling.spread, model.surface.error)
    )
    inverse_df = blocks**2 / (model.sampling.n_blocks - 1) + residuals**2 / model.regression.df
    return 1 / max(inverse_df, 1e-9)


def _largest_on_the_way(
    model: Metamodel,
    index: list[int],
    values: Array,
    distance: Callable[[Array], tuple[Array, Array]],
) -> Array:
    """The largest `distance` on the line from the estimate to each value, if it points back.

    With a single peak, a slope that clearly points back rules out everything beyond it. Without
    this, the growing error of extrapolation would leave every confidence set unbounded.
    """
    peak = model.peak[index]
    offsets = values - peak
    lengths = np.abs(offsets).max(axis=1, keepdims=True)
    directions = offsets / np.maximum(lengths, 1e-300)
    room = (FARTHEST - np.sign(directions) * peak) / np.maximum(np.abs(directions), 1e-300)
    reach = np.minimum(lengths, room.min(axis=1, keepdims=True))
    marks = np.minimum(np.linspace(0, 1, 41)[1:] ** 2 * (FARTHEST + 1), reach)
    on_the_way = peak + marks[:, :, None] * directions[:, None, :]
    found, back = (a.reshape(marks.shape) for a in distance(on_the_way.reshape(-1, len(index))))
    return np.where(back | (marks == lengths), found, 0).max(axis=1)


def mcap_tests(model: Metamodel, index: list[int], values: Array) -> Tests:
    """The Monte Carlo adjusted profile: 2 (ℓ_max − ℓ) / (1 + simulation variance / statistical).

    The statistical variance is the inverse curvature (Ionides et al. 2017).
    """
    surface, k = model.surface, len(index)
    if not model.has_peak:
        raise ValueError(
            "method='mcap' needs a maximum inside the sampled range; see the warnings."
        )
    tested = np.ix_(index, index)
    statistical = model.inverse_curvature[tested]
    simulation = model.estimate_covariance(with_data=False)[tested]

    def drop(values: Array) -> tuple[Array, Array]:
        points = profile_points(model, surface, index, values)[0]
        drops = surface.value(model.peak[None]) - surface.value(points)
        return np.maximum(drops, 0), drops > 0

    if surface.is_quadratic:
        drops = drop(values)[0]
    else:
        drops = _largest_on_the_way(model, index, values, drop)
    statistic = 2 * drops / (1 + np.trace(np.linalg.solve(statistical, simulation)) / k)
    return Tests(statistic, special.chdtrc(k, statistic), k, "Monte Carlo adjusted profile")
