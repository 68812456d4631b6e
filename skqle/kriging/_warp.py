"""Kriging a transform of y, and advising one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._base.typing import Array
from ..exceptions import MisfitWarning
from ._core import Inputs, Output, Settings
from ._response import Response, fit_response
from ._solver import choose_solver
from ._transforms import Warp, WarpedOutput
from ._warp_search import WarpSearch

MOST_SITES = 400  # on which a warp is chosen
FEWEST_VALUES = 8  # distinct ones; fewer say little about y's shape
SMALLEST_GAIN = 5.0  # in log-likelihood; the best of many warps gains a few units by chance
# The default fit advises a warp only if all of these hold. The first two cost next to nothing.
SKEWED = 1.0
INACCURATE = 0.01  # leave-one-out error, in interquartile ranges of y
CLEAR_GAIN = 0.4  # per row, beyond SMALLEST_GAIN: new runs are then 1.5 times as probable


class Choice(NamedTuple):
    """The warp to use, if any, and the fit with it to the rows on which it was chosen."""

    warp: Warp | None
    fit: Response | None
    gain: float = 0.0  # in log-likelihood per row, beyond SMALLEST_GAIN


def fit_output(inputs: Inputs, y: Array, known_noise: Array, settings: Settings) -> Output:
    if settings.warp is None:
        output = _fit_normal(inputs, y, known_noise, settings)
        output.advice = _advice(output, known_noise, settings)
        return output
    if _fixes_scale(settings):
        name = "variance" if settings.variance is not None else "nugget"
        raise ValueError(
            f"A fixed {name} is in y's units, and has no one value on the scale of "
            f"warp={settings.warp!r}. Leave it to be estimated, or transform y yourself. Noise of "
            "known size can be given as fit(X, y, noise_var=...), and nugget=0 is allowed."
        )
    if settings.warp == "log":
        warp = _logarithm(y)
        data = _warped(inputs, y, known_noise, warp, settings)
        return WarpedOutput(_fit_normal(inputs, *data, settings), warp, y)
    chosen, latent, _ = _choose(inputs, y, known_noise, settings)
    if latent is None or len(latent.y) < len(y):
        data = _warped(inputs, y, known_noise, chosen, settings) if chosen else (y, known_noise)
        latent = _fit_normal(inputs, *data, settings)
    if chosen is None:
        latent.remarks = ('warp="auto" found no transform that helps, so y is kriged as it is.',)
        return latent
    latent.allow_for(n_estimated=1 + bool(chosen.origin))  # the power, and the origin
    return WarpedOutput(latent, chosen, y)


def _warped(
    inputs: Inputs, y: Array, known_noise: Array, warp: Warp, settings: Settings
) -> tuple[Array, Array]:
    """z, and its noise variance by the warp's slope at a first fit.

    The slope at the observed y would give more weight to the rows that fell high.
    """
    z = warp.forward(y)
    if not known_noise.any():
        return z, known_noise
    constant = replace(settings, nugget=None, noise="constant")
    pilot = _fit_normal(inputs, z, 0 * known_noise, constant)
    return z, known_noise / warp.stretch(pilot.mean(inputs.points)) ** 2


def _fit_normal(inputs: Inputs, y: Array, known_noise: Array, settings: Settings) -> Response:
    return fit_response(choose_solver(inputs, settings), inputs, y, known_noise, settings)


def _fixes_scale(settings: Settings) -> bool:
    return settings.variance is not None or bool(settings.nugget)


def _logarithm(y: Array) -> Warp:
    if len(bad := np.flatnonzero(y <= 0)):
        others = f", and {len(bad) - 1} more are not positive" * (len(bad) > 1)
        raise ValueError(
            f"warp='log' needs a positive y, but row {bad[0]} (counting from 0) has "
            f"{y[bad[0]]:g}{others}. Use warp='auto', which takes any sign."
        )
    return Warp.of(y)


def _choose(
    inputs: Inputs, y: Array, known_noise: Array, settings: Settings, plain: Response | None = None
) -> Choice:
    inputs, rows = _subset(inputs, max(MOST_SITES, 2 * len(inputs.width) ** settings.degree))
    every_y, y, known_noise = y, y[rows], known_noise[rows]
    if len(np.unique(y)) < FEWEST_VALUES:
        return Choice(None, None)
    if plain is None or not rows.all():
        plain = _fit_normal(inputs, y, known_noise, settings)
    if plain.solver.trend_is_exact:
        return Choice(None, plain)
    warp, gain = WarpSearch(inputs, y, known_noise, settings).run(every_y, plain.solver)
    if warp is None or gain < SMALLEST_GAIN:
        return Choice(None, plain)
    # The search takes the noise for constant. Whole fits show whether varying noise does as well.
    z, noise = _warped(inputs, y, known_noise, warp, settings)
    warped = _fit_normal(inputs, z, noise, settings)
    log_jacobian = -warped.solver.df * np.mean(np.log(warp.stretch(z)))
    gain = warped.log_likelihood + log_jacobian - plain.log_likelihood - SMALLEST_GAIN
    return Choice(warp, warped, gain / warped.solver.df) if gain > 0 else Choice(None, plain)


def _subset(inputs: Inputs, n_sites: int) -> tuple[Inputs, Array]:
    """The inputs at no more than `n_sites` of the sites, and a mask of their rows."""
    rows = np.random.default_rng(0).permutation(inputs.site.max() + 1)[inputs.site] < n_sites
    site = np.unique(inputs.site[rows], return_inverse=True)[1]
    return replace(inputs, points=inputs.points[rows], site=site), rows


def _advice(plain: Response, known_noise: Array, settings: Settings) -> tuple[MisfitWarning, ...]:
    y = plain.y
    if _fixes_scale(settings) or len(np.unique(y)) < FEWEST_VALUES:
        return ()
    inner = np.sort(y)[1:-1]  # one wild row is no reason to warp
    if abs(stats.skew((inner - inner[0]) / np.ptp(inner))) < SKEWED:
        return ()
    if np.std(plain.sample_errors()) < INACCURATE * stats.iqr(y):
        return ()
    warp, _, gain = _choose(plain.inputs, y, known_noise, settings, plain)
    if warp is None or gain < CLEAR_GAIN:
        return ()
    warning = MisfitWarning(
        f"y is skewed, and is modelled clearly better after a warp ({warp.name}). Without one, the "
        "error bars are likely to be too narrow in some regions and too wide in others. Use "
        "warp='auto'."
    )
    return (warning,)
