"""What could be wrong with a fit."""

import numpy as np

from ..._base.checks import quoted
from ..._base.linalg import apply
from ..._base.typing import Array
from ..._numerics import ParameterSpace
from ...exceptions import ConvergenceWarning, IdentificationWarning, MisfitWarning, SkqleWarning
from ...inference import HypothesisTest
from .._roots import Root, Score
from .._rounds import Fit
from ._goodness import ROBUST_ADVICE
from ._scores import is_rival

POOR_FIT = 0.01
HOPELESS_FIT = 1e-6  # no number of simulations would rescue it
INDISPENSABLE = 1e-4  # share of a statistic that the others predict; below it, they say nothing


def root_checks(root: Root) -> dict[str, float | bool]:
    """qle vignette (4.25): at a true root the observed information −Q′ is positive, near I."""
    information = root.score.information[0]
    steps = np.diag(1e-2 / np.sqrt(np.diag(root.metric)))
    above, below = (Score(root.chart, root.point + s, root.target).score for s in (steps, -steps))
    observed = (below - above).T / (2 * np.diag(steps))
    ratio = np.linalg.solve(information, observed)
    return {
        "positive_definite": bool(np.linalg.eigvalsh(observed + observed.T).min() > 0),
        "det_check": abs(1 - np.linalg.det(ratio)),
        "max_check": np.abs(1 - np.diag(ratio)).max(),
        "trace_check": abs(1 - np.diag(ratio).mean()),
    }


def statistic_checks(root: Root) -> tuple[Array, Array]:
    """For each statistic, its standardised residual and the information lost without it.

    With P = V⁻¹ − V⁻¹J I⁻¹J'V⁻¹, the residual (P r)ⱼ / √Pⱼⱼ compares statistic j with what the
    others predict for it. 1 − Pⱼⱼ / (V⁻¹)ⱼⱼ is the share lost in the worst direction.
    """
    score = root.efficient
    weights, residual = score.weights[0], score.residual[0]
    projected = weights - score.lever[0].T @ score.sensitivity[0]
    kept = np.clip(np.diag(projected) / np.diag(weights), 0, 1)
    deleted = apply(projected, residual) / np.sqrt(np.maximum(kept, 1e-6) * np.diag(weights))
    plain = residual / np.sqrt(np.diag(score.covariance[0]))
    return np.where(kept > INDISPENSABLE, deleted, plain), 1 - kept


def has_converged(fit: Fit) -> bool:
    """Whether a root was found and its error bars hold, and a `tol` that was given was met."""
    best = fit.roots[0]
    is_sound = best.solved and best.is_supported and not best.undecided.any()
    return is_sound and not _missed_tol(fit) and not fit.row_warnings


def _missed_tol(fit: Fit) -> bool:
    is_large = fit.roots[0].simulation_error > fit.options.tol
    return fit.options.insist and is_large and not fit.stopping_rule()


def unidentified(root: Root) -> Array:
    return root.unresolved | (np.diag(root.covariance - root.lever_error) > 1)


def find_warnings(fit: Fit, goodness: HypothesisTest, sets_noise: Array) -> list[SkqleWarning]:
    """One warning for each cause, the most serious first."""
    best, names = fit.roots[0], np.array(fit.space.free_names)
    poor, unknown = goodness.pvalue < POOR_FIT or bool(fit.row_warnings), unidentified(best)
    found: list[SkqleWarning] = [MisfitWarning(text) for text in fit.row_warnings]
    if goodness.pvalue < POOR_FIT:
        found = [_poor_fit(fit, goodness)]
    if best.undecided.any():
        found.append(_too_few_runs(fit, names[unknown]))
    elif unknown.any():
        found.append(not_identified(names[unknown], names[sets_noise]))
    # Roots that differ only in what is not identified are one solution.
    errors = np.sqrt(np.diag(best.covariance))
    rivals = [
        root
        for root in fit.roots
        if is_rival(root, best)
        and not (unknown.any() and (np.abs(root.point - best.point) < 2 * errors)[~unknown].all())
    ]
    if rivals:
        found.append(rival_root(fit.space, rivals[0].point, poor))
    # Where a parameter that is not identified ends is arbitrary, and more runs would not settle it.
    if (stuck := best.near_bound & ~unknown).any():
        found.append(on_bound(names[stuck]))
    if best.near_edge:
        found.append(on_edge())
    if not unknown.any():
        found += _unfinished(fit, goodness)
    return found + fit.standardiser.warnings(fit.observed.mean(axis=0), fit.automatic)


def rival_root(space: ParameterSpace, point: Array, is_poor: bool) -> SkqleWarning:
    where = ", ".join(f"{k}={value:.4g}" for k, value in zip(space.names, space.from_unit(point)))
    return IdentificationWarning(
        f"A rival root at {where} {'fits no worse' if is_poor else 'also explains the data'}, "
        "and the standard errors ignore it. See results_.roots; add a statistic that "
        "separates the roots, or narrow the bounds."
    )


def on_bound(names: Array) -> SkqleWarning:
    return IdentificationWarning(
        f"The estimate of {quoted(names)} is on a bound, where its standard error does not "
        "describe it. Widen the bounds if you can; otherwise use conf_int()."
    )


def on_edge() -> SkqleWarning:
    return IdentificationWarning(
        "The estimate is on the edge of the constraint, where its standard errors do not "
        "describe it. Relax the constraint if you can; otherwise use conf_int()."
    )


def _poor_fit(fit: Fit, goodness: HypothesisTest) -> SkqleWarning:
    worst = fit.standardiser.kept_names[np.abs(statistic_checks(fit.roots[0])[0]).argmax()]
    worst = max((fit.unmatched or {worst: 0}).items(), key=lambda item: abs(item[1]))[0]
    return MisfitWarning(
        f"Poor fit (goodness-of-fit p = {goodness.pvalue:.2g}): no parameter within the "
        f"bounds explains the statistics, least of all {worst!r}. See results_.statistics. "
        + ROBUST_ADVICE
    )


def _too_few_runs(fit: Fit, names: Array) -> SkqleWarning:
    return ConvergenceWarning(
        f"Too few runs to tell how well the data determine {quoted(names)}: the effect on the "
        f"statistics does not yet stand out from the noise. {_more_runs(fit)}"
    )


def _more_runs(fit: Fit) -> str:
    return (
        f"Raise max_simulations, say to {2 * fit.rounds[-1].n_simulations}, with warm_start=True "
        "or a store; or run more points from suggest(n)."
    )


def not_identified(names: Array, noise_names: Array) -> SkqleWarning:
    text = (
        f"Not identified: {quoted(names)}. As far as the simulations show, the statistics hardly "
        "respond to it, or only together with other parameters. Add a statistic that does, or fix "
        "a parameter."
    )
    if len(noise_names):
        text += (
            f" The other parameters' standard errors depend on {quoted(noise_names)}, which sets "
            "the noise. They are given for the most noise that the bounds allow, and so may be "
            "far too large. A statistic of spread would settle that."
        )
    return IdentificationWarning(text)


def _unfinished(fit: Fit, goodness: HypothesisTest) -> list[SkqleWarning]:
    best = fit.roots[0]
    if not best.solved:
        fault = (
            "The search did not converge to a root of the quasi-score; the estimate is the closest "
            "point found. Smoother statistics may help."
        )
    # A large residual multiplies the simulation error, and more simulations are not its remedy.
    elif goodness.pvalue < HOPELESS_FIT:
        return []
    elif not best.is_supported:
        fault = "Too few runs lie near the estimate for its error bars to be trusted."
    elif _missed_tol(fit):
        fault = (
            f"The budget ran out with the simulation error at {best.simulation_error:.1%} of the "
            f"standard error, above {fit.options.tol:.1%}."
        )
    else:
        return []
    return [ConvergenceWarning(f"{fault} {_more_runs(fit)}")]


def gain_from_more_runs(root: Root) -> str:
    """How much shorter the standard errors would be without simulation error."""
    if root.unresolved.any():
        return "unknown"
    shares = np.diag(root.exact_covariance) / np.diag(root.covariance)
    return f"up to {1 - np.sqrt(max(shares.min(), 0)):.0%}"
