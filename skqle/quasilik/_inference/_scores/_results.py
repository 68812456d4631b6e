"""Results whose tests and intervals come from the quasi-score."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ...._base.checks import as_generator, check_draws, check_option, draw_seed
from ...._base.exceptions import warn
from ...._base.typing import Array, Interval, Seed
from ....inference import Results, Tests, merge_intervals
from ....simulation import Rerun
from ..._moments import Atlas
from ..._roots import Root
from ..._rounds import Fit
from ._calibration import N_DRAWS, Calibration
from ._intervals import is_rival, score_intervals, score_statistic

METHODS = {"score": "score test", "wald": "Wald", "calibrated": "calibrated score test"}
SMALLEST_LEVEL = 1e-3  # at which a test still allows for rival roots


class ScoreResults(Results):
    """The score test, plain or calibrated, in place of Wald's."""

    _option_names = ("method", "n_draws", "random_state")

    def _attach(self, fit: Fit, rerun: Rerun | None) -> None:
        """Called before `__init__`, whose arguments take the fit to work out."""
        self._fit, self._rerun, self._root = fit, rerun, fit.roots[0]
        self._unresolved = self._root.unresolved
        self._intervals: dict[float, list[list[Interval]]] = {}
        self._calibrations: dict[tuple[int, Any], Calibration] = {}

    def _test_points(
        self, index: list[int], points: Array, method: str = "score", **options: Any
    ) -> Tests:
        calibration = self._calibration(method, **options)
        if method == "wald":
            return super()._test_points(index, points)
        space, best = self._fit.space, self._root
        theta = np.tile(self._params, (len(points), 1))
        theta[:, index] = points
        values = space.to_unit(space.with_fixed(theta))
        inside = np.clip(values, 0, 1)
        tested = np.isin(np.arange(space.n_free), index) & ~self._unresolved
        # There are no simulations beyond the bounds, so only the Wald test can speak for there.
        outside = (np.abs(values - inside) > 1e-9).any(axis=1)
        wald = super()._test_points(index, points[outside])
        if calibration is not None:
            ceiling = np.ones(len(points))
            ceiling[outside] = wald.pvalue
            return calibration.tests(index, inside[:, index], ceiling)
        held = np.tile(tested, (len(points), 1))
        roots = self._plausible_roots(SMALLEST_LEVEL)
        found = np.array([score_statistic(self._atlas, r, best, inside, held) for r in roots])
        # The statistic, then with two simulation errors added and taken away.
        sizes = found[:, 0] + np.multiply.outer([0, 2, -2], found[:, 1])
        statistics = np.maximum(sizes.min(axis=1), 0) ** 2
        statistics[:, outside] = np.maximum(statistics[:, outside], wald.statistic)
        pvalues = stats.chi2.sf(statistics, len(index))
        return Tests(statistics[0], pvalues[0], len(index), "Score test", pvalues[1:])

    def _pieces(self, alpha: float, method: str = "score", **options: Any) -> list[list[Interval]]:
        if (calibration := self._calibration(method, **options)) is not None:
            return [self._calibrated_set(calibration, j, alpha) for j in range(len(self._names))]
        if method == "wald":
            return super()._pieces(alpha)
        if alpha not in self._intervals:
            critical, roots = stats.chi2.isf(alpha, 1), self._plausible_roots(alpha)
            ends = np.array([score_intervals(self._atlas, r, self._root, critical) for r in roots])
            ends[:, self._unresolved] = [0, 1]
            per_parameter = self._to_user(ends.mT).transpose(2, 0, 1).tolist()
            self._intervals[alpha] = [merge_intervals(pairs) for pairs in per_parameter]
        return self._intervals[alpha]

    def _calibrated_set(self, calibration: Calibration, j: int, alpha: float) -> list[Interval]:
        pieces = calibration.confidence_set(j, alpha)
        if not pieces:
            warn(
                f"The calibrated test rejects every value of {self._names[j]!r} at alpha={alpha}, "
                "so its score interval is given instead. Check the bounds and the model."
            )
            return self._pieces(alpha)[j]
        ends = self._to_user(np.outer(pieces, np.ones(len(self._names))))[:, j]
        return [(low, high) for low, high in ends.reshape(-1, 2).tolist()]

    def _plausible_roots(self, alpha: float) -> list[Root]:
        rivals = [r for r in self._fit.roots if is_rival(r, self._root, alpha)]
        return [self._root, *rivals]

    def _is_bounded(self, index: list[int], alpha: float, **options: Any) -> bool:
        return not self._unresolved[index].any()

    @property
    def _bounds(self) -> Array:
        return self._fit.space.free_bounds

    @property
    def _log(self) -> Array:
        return self._fit.space.log[self._fit.space.free]

    @property
    def _whole(self) -> Array:
        return self._fit.space.whole[self._fit.space.free]

    @cached_property
    def _atlas(self) -> Atlas:
        return Atlas(self._fit.runs, [root.chart for root in self._fit.roots], self._fit.options)

    def _generator(self, random_state: Seed) -> np.random.Generator:
        """Without a seed of its own, a call takes one from the fit, and so can be repeated."""
        return self._fit.log.generator(2) if random_state is None else as_generator(random_state)

    def _simulator_for(self, method: str) -> Rerun:
        if self._rerun is None:
            raise ValueError(
                f"{method} needs the simulator, and these results have none: the fit had "
                "simulator=None, or pickling left a lambda or local function behind. Fit again "
                "with the simulator; a store or fit(simulations=...) spares the earlier runs."
            )
        return self._rerun

    def _to_user(self, points: Array) -> Array:
        return self._fit.space.to_free(points)

    def _check_draws(self, n: int, minimum: int = 1) -> int:
        p = len(self._fit.names)
        return check_draws("n_draws", n, max(self._root.target.repeats, p) * p, minimum)

    def _calibration(
        self, method: str, n_draws: int | None = None, random_state: Seed = None
    ) -> Calibration | None:
        """The simulations that these options stand for, if the method takes any."""
        if check_option("method", method, METHODS) != "calibrated":
            if n_draws is not None or random_state is not None:
                raise ValueError('n_draws and random_state are for method="calibrated" only.')
            return None
        rerun, rng = self._simulator_for('method="calibrated"'), self._generator(random_state)
        n = self._check_draws(N_DRAWS if n_draws is None else n_draws, minimum=19)
        if (key := (n, random_state)) not in self._calibrations:
            roots = self._plausible_roots(SMALLEST_LEVEL)
            made = Calibration(self._fit, self._atlas, rerun, roots, n, draw_seed(rng))
            self._calibrations[key] = made
        return self._calibrations[key]
