"""Whether the peak was found, and what else a kriged surface shows."""

import numpy as np

from .._base.checks import quoted
from .._base.typing import Array
from ..exceptions import ConvergenceWarning, IdentificationWarning, SkqleWarning
from ..simulation import ParameterSpace
from ._diagnostics import jensen_warnings
from ._kriged import KrigedProfile, Runs, Search
from ._polynomial import Metamodel, fewest_runs

STEEP_BOUND = 4.0  # a gain of this much beyond a bound would reject the bound at 0.5%
LARGEST_LOSS = 1.5  # what the simulation error of the top may cost in log-likelihood
UNEXPLAINED = 3  # high runs off the surface; fewer may be noise
MORE = "Raise max_simulations, with warm_start=True to keep these runs"


def why_not_found(search: Search, profile: KrigedProfile, names: list[str]) -> str | None:
    """None if the top of the profile is a peak that the runs pin down."""
    peak, listed = profile.best, np.array(names)
    on_bound = (peak.top <= 0) | (peak.top >= 1)
    if (steep := profile.gain_beyond_bounds > STEEP_BOUND).any():
        return (
            f"The log-likelihood still rises at the bound of {quoted(listed[steep])}, so its "
            "maximum lies outside the sampled range. Widen the bounds, or fix the parameter with "
            "low == high."
        )
    if search.is_still_rising:
        return f"The log-likelihood was still rising when the budget ended. {MORE}."
    if profile.flat.sum() > search.climbs.is_confirmed:
        return (
            f"The best points lie on a plateau, with no effect of {quoted(listed[profile.flat])}"
            "; a peak may be hidden elsewhere. Narrow the bounds, use log_scale, or raise "
            "max_simulations. If the data cannot determine it, fix it with low == high."
        )
    if profile.n_unexplained >= UNEXPLAINED:
        return (
            "Runs far from the estimate are as high as it is. Some parameters may act only "
            "together, along a curved ridge, or there are many peaks. Look at the best rows of "
            "simulations_; fix a parameter, use log_scale, or narrow the bounds."
        )
    # A whole number that is known to within a step has no place between steps to leave open.
    interior = np.ix_(*[~profile.flat & ~on_bound & ~peak.pinned] * 2)
    shares = np.linalg.solve(
        profile.inverse_curvature[interior], profile.simulation_covariance[interior]
    )
    if np.trace(shares) / 2 > LARGEST_LOSS + peak.surface.noise / 5:
        return f"The runs leave the place of the maximum open. {MORE}, or narrow the bounds."
    return None


def why_no_maximum(model: Metamodel, names: list[str]) -> str | None:
    """None if the polynomial has a maximum among the runs."""
    if model.has_peak:
        return None
    listed = np.array(names)
    if model.surface.is_concave(model.peak):
        low, high = model.points.min(axis=0), model.points.max(axis=0)
        at_edge = (model.peak <= low) | (model.peak >= high)
        cause = f"The maximum lies outside the sampled range of {quoted(listed[at_edge])}."
    else:
        suspects = listed[model.regression.flat_directions()].tolist() or names
        cause = (
            f"The fit is convex or flat in {quoted(suspects)}, so it has no maximum: noise hides "
            "the curvature, a parameter has no effect, or the maximum is outside the sampled range."
        )
    return (
        f"{cause} Simulate over another range, or more often; very wide bounds may need log_scale."
    )


def why_region_is_wrong(runs: Runs, model: Metamodel) -> str | None:
    """None unless some run is higher than the polynomial's maximum by more than noise explains."""
    height = model.level + model.surface.value(model.peak[None])[0]
    if (best := runs.totals.max()) < height + 3 + 5 * np.sqrt(model.regression.sigma2):
        return None
    return (
        f"One run reached {best:.6g}, far above the fitted maximum of {height:.6g}. {MORE}, narrow "
        "the bounds around the best rows of simulations_, or reduce the noise."
    )


def peak_warnings(profile: KrigedProfile) -> list[SkqleWarning]:
    (best, *rivals), space = profile.peaks, profile.runs.space
    names, texts = np.array(space.free_names), []
    if profile.flat.any():
        texts.append(
            f"Not determined: {quoted(names[profile.flat])}. Within its bounds it has no effect, "
            "or acts only together with others. Fix it with low == high, or widen its bounds."
        )
    if (on_bound := ((best.top <= 0) | (best.top >= 1)) & ~profile.flat).any():
        texts.append(
            f"The estimate of {quoted(names[on_bound])} is on a bound, where its standard error "
            "does not describe it. Widen the bounds if you can; otherwise use conf_int()."
        )
    if space.constraint is not None and best.is_on_edge:
        texts.append(
            "The estimate is on the edge of the constraint, where standard errors do not describe "
            "it. Use conf_int()."
        )
    texts += [
        f"A second peak at {_describe(space, rival.top)} is {best.height - rival.height:.1f} units "
        "lower. The confidence sets allow for it, but the standard errors do not. Narrow the "
        "bounds if you can rule it out."
        for rival in rivals
    ]
    found: list[SkqleWarning] = [IdentificationWarning(text) for text in texts]
    if best.runs.whole.sum() > 1:
        found.append(
            ConvergenceWarning(
                "With several whole numbers that trade off against each other, the search can "
                "miss plausible combinations, and the intervals are then too narrow. Check them by "
                "fits that fix all but one of these with low == high."
            )
        )
    points, residuals = best.residuals()
    if len(points) > fewest_runs(len(names), 1):
        curved = profile.inverse_curvature * np.outer(~profile.flat, ~profile.flat)
        runs = points, residuals, np.ones(len(points))
        found += jensen_warnings(*runs, best.top, curved, profile.covariance, space.free_names)
    return found


def _describe(space: ParameterSpace, point: Array) -> str:
    values = space.to_free(point)
    return ", ".join(f"{name}={value:.4g}" for name, value in zip(space.free_names, values))
