"""The most likely warp of y."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.linalg import LinAlgError
from scipy.optimize import minimize_scalar

from .._base.typing import Array
from ._core import (
    POWER,
    Inputs,
    Likelihood,
    Settings,
    Sites,
    Solver,
    Trend,
    best_fit,
    candidate_models,
    climb,
)
from ._transforms import Warp

POWERS = (0.0, 0.1, 0.2, 0.25, 1 / 3, 0.4, 0.5, 2 / 3)
WIDEST_GAP = 3.0  # in ranges of y; from a limit farther off, the logarithm is nearly straight
TOLERANCE = 0.05  # log-likelihood that a trial's fit may leave unclaimed
FAILED = 1e12  # finite, for the sake of the line search


@dataclass(frozen=True)
class Shift:
    """The warps whose origin lies a gap below (`sign` 1) or above (−1) all of y."""

    sign: int
    ends: Array  # the nearest and farthest y
    narrowest: float
    widest: float

    @classmethod
    def of(cls, y: Array, sign: int) -> "Shift | None":
        ordered = np.sort(sign * y)
        # The likelihood grows without end as the origin nears the last y, more so if that is tied,
        # and the response is likely to pass that y by about the spacing of its neighbours.
        rank = 2 * np.sum(ordered == ordered[0]) + len(y) // 25
        if rank >= len(y):
            return None
        narrowest = max((ordered[rank] - ordered[0]) / 2, 4 * np.spacing(abs(ordered[0])))
        widest = WIDEST_GAP * np.ptp(y)
        if ordered[0] > 0:  # y keeps its sign
            widest = min(widest, ordered[0])
        return cls(sign, sign * ordered[[0, -1]], narrowest, widest) if narrowest < widest else None

    @property
    def bounds(self) -> tuple[float, float]:
        return float(np.log(self.narrowest / self.widest)), 0.0

    def at(self, t: float, power: float = 0.0) -> Warp:
        """The warp whose gap is exp(t) times the widest."""
        origin = self.ends[0] - self.sign * self.widest * np.exp(t)
        return Warp.of(self.ends, self.sign, float(origin), power)


class WarpSearch:
    """Compares warps by the likelihood of y, with the hyperparameters fitted to each.

    Each z is multiplied by the geometric mean of dy/dz. The Jacobian is then 1, so that restricted
    likelihoods compare too (Box and Cox 1964).
    """

    def __init__(self, inputs: Inputs, y: Array, known_noise: Array, settings: Settings) -> None:
        self._inputs, self._y, self._noise, self._settings = inputs, y, known_noise, settings
        self._tried: dict[Warp | None, float] = {}

    def run(self, every_y: Array, plain: Solver) -> tuple[Warp | None, float]:
        """The best warp, and its gain in log-likelihood over `plain`, the fit without one.

        The warp is defined for `every_y`, of which y may be a subset.
        """
        signs = [sign for sign in (1, -1) if (sign * every_y > 0).all()]
        powers = [Warp.of(every_y, sign, power=power) for sign in signs for power in POWERS]
        shifts = [shift for sign in (1, -1) if (shift := Shift.of(every_y, sign))]
        rough = powers + [shift.at(t) for shift in shifts for t in np.linspace(*shift.bounds, 8)]
        if not rough:
            return None, 0.0
        # A kernel chosen for skewed data is often too rough for their warp, so try both.
        symmetric = min(rough, key=lambda warp: abs(stats.skew(warp.forward(self._y))))
        sites = self._sites(symmetric)[0]
        models = candidate_models(sites, self._settings.standardised(self._inputs, 1.0))
        own = plain.model.name, plain.model.lower[POWER]
        same = next(model for model in models if (model.name, model.lower[POWER]) == own)
        self._starts = [(same, plain.phi), ((fit := best_fit(models, sites)).model, fit.phi)]
        self._trend = Trend(sites.points, plain.model.degree)
        for warp in None, symmetric, *powers:
            self._value(warp)
        for shift in shifts:
            self._move_origin(shift, 0.0)
            # Zero is the natural limit of a y that keeps its sign. Others need a limit first.
            if shift.sign not in signs and (best := self._best) and best.sign == shift.sign:
                others = [replace(best, power=power) for power in POWERS[2::2]]
                self._move_origin(shift, min(others, key=self._value).power)
        return self._best, self._tried[None] - self._tried[self._best]

    @property
    def _best(self) -> Warp | None:
        return min(self._tried, key=self._tried.__getitem__)

    def _move_origin(self, shift: Shift, power: float) -> None:
        options = {"xatol": 0.02, "maxiter": 12}
        minimize_scalar(
            lambda t: self._value(shift.at(t, power)), bounds=shift.bounds, options=options
        )

    def _value(self, warp: Warp | None) -> float:
        """Minus the log-likelihood, after a climb from the better of the two starts."""
        sites, offset = self._sites(warp)
        try:
            trials = [Likelihood(model, sites, self._trend, phi) for model, phi in self._starts]
            start = min(trials, key=lambda fit: fit.value)
            fit = climb(start.model, sites, self._trend, start.phi, TOLERANCE)
        except LinAlgError:  # known noise can all but vanish under a warp, and leave Σ singular
            return self._tried.setdefault(None, FAILED)
        value = fit.value + fit.df * offset
        if warp and value < min(self._tried.values()):
            self._starts[1] = fit.model, fit.phi
        self._tried[warp] = min(value, self._tried.get(warp, np.inf))
        return value

    def _sites(self, warp: Warp | None) -> tuple[Sites, float]:
        """Standardised z, and the logarithm of its unit on the common scale."""
        z, noise = warp.apply(self._y, self._noise) if warp else (self._y, self._noise)
        stretch = np.mean(np.log(warp.stretch(z))) if warp else 0.0
        inputs, scale = self._inputs, z.std()
        values = (z - z.mean()) / scale
        sites = Sites.from_rows(inputs.points, values, inputs.site, noise / scale**2)
        return sites, float(np.log(scale) + stretch)
