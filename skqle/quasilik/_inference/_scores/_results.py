"""Results whose tests and intervals come from the quasi-score."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from ...._base.checks import check_draws, check_option, draw_seed
from ...._base.exceptions import warn
from ...._base.progress import progress_bar
from ...._base.typing import Array, Interval, Seed
from ....exceptions import MisfitWarning
from ....inference import USUAL_LEVEL, ProfileResults, Results, Tests, counted
from ....simulation import Rerun
from ..._moments import Atlas
from ..._rounds import Fit
from .._shared import FitResults
from ._calibration import N_DRAWS, Calibration
from ._statistic import ScoreTest, is_rival

METHODS = {"score": "score test", "wald": "Wald", "calibrated": "calibrated score test"}


class ScoreResults(FitResults):
    """The score test, plain or calibrated, in place of Wald's."""

    _option_names = ("method", "n_draws", "random_state")
    _test_name = "Score test"

    def _attach(self, fit: Fit, rerun: Rerun | None, progress: bool) -> None:
        """Called before `__init__`, whose arguments take the fit to work out."""
        self._fit, self._rerun, self._root = fit, rerun, fit.roots[0]
        self._unresolved = self._root.unresolved
        self._space, self._progress, self._log_of_runs = fit.space, progress, fit.log
        self._calibrations: dict[tuple[int, Any], Calibration] = {}

    def _profiler(self, alpha: float = USUAL_LEVEL) -> ScoreTest:
        rivals = [root for root in self._fit.roots[1:] if is_rival(root, self._root, alpha)]
        return ScoreTest.of(self._atlas, [self._root, *rivals], self._progress)

    def _test_points(
        self, index: list[int], points: Array, method: str = "score", **options: Any
    ) -> Tests:
        if (calibration := self._calibration(method, **options)) is not None:
            values, ceiling = self._in_cube(index, points)
            return calibration.tests(index, values[:, index], ceiling.pvalue)
        return (Results if method == "wald" else ProfileResults)._test_points(self, index, points)

    def _pieces(self, alpha: float, method: str = "score", **options: Any) -> list[list[Interval]]:
        if (calibration := self._calibration(method, **options)) is not None:
            axes = counted(range(len(self._names)), "Calibration", self._progress)
            return [self._calibrated_set(calibration, j, alpha) for j in axes]
        return (Results if method == "wald" else ProfileResults)._pieces(self, alpha)

    def _invert(self, profiler: Any, axes: Array, alpha: float) -> list[list[Interval]]:
        """All ends are sought at once, in an unknown number of steps, so the bar only counts."""
        with progress_bar(0, "Seeking interval ends", self._progress) as bar:
            return super()._invert(replace(profiler, on_step=bar.update), axes, alpha)

    def _calibrated_set(self, calibration: Calibration, j: int, alpha: float) -> list[Interval]:
        if pieces := calibration.confidence_set(j, alpha):
            return self._to_user_set(j, pieces)
        text = (
            f"The calibrated test rejects every value of {self._names[j]!r} at alpha={alpha}, so "
            "its score interval is given instead. Check the bounds and the model."
        )
        warn(MisfitWarning(text))
        return self._pieces(alpha)[j]

    def _is_bounded(self, index: list[int], alpha: float, **options: Any) -> bool:
        return not self._unresolved[index].any()

    @cached_property
    def _atlas(self) -> Atlas:
        fit = self._fit
        charts, points = [root.chart for root in fit.roots], [root.point for root in fit.roots]
        return Atlas(fit.runs, charts, points, fit.options)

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
            made = Calibration(self._fit, self._profiler(), rerun, n, draw_seed(rng))
            self._calibrations[key] = made
        return self._calibrations[key]
