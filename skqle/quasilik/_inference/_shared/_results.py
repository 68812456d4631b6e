"""The methods that all results of the estimator have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...._base.checks import as_generator, can_pickle, check_alpha, check_draws
from ...._base.exceptions import warn
from ...._base.typing import Array, Seed
from ....exceptions import ConvergenceWarning
from ....inference import ProfileResults, get_axes
from ....simulation import Rerun, SimulationLog
from . import _plots


class FitResults(ProfileResults):
    """The base of the results of a `QuasiLikelihoodEstimator`."""

    converged: bool
    _rerun: Rerun | None
    _log_of_runs: SimulationLog

    @property
    def statistics(self) -> pd.DataFrame:
        raise NotImplementedError

    def sample_posterior(self, n_draws: int = 4000, random_state: Seed = None) -> pd.DataFrame:
        raise NotImplementedError

    def simulate(
        self, n_draws: int = 200, *, simulator: Any = None, random_state: Seed = None
    ) -> list[Any]:
        """Simulated data sets that include the parameters' uncertainty.

        Each is what the simulator returns for a draw of `sample_posterior`.

        Parameters
        ----------
        n_draws : int
        simulator : callable, optional
            Another simulator of the same parameters, such as one that runs on into the future.
            It is called as ``simulator(theta, rng)``, also after a regression.
        """
        theta = self._draw_parameters(n_draws, rng := self._generator(random_state))
        if simulator is not None and self._rerun is None:
            return Rerun.without_fit(simulator, self._space).data(theta, rng)[1]
        return self._simulator_for("simulate").data(theta, rng, simulator)[1]

    def plot_posterior(
        self,
        params: Sequence[str] | None = None,
        *,
        n_draws: int = 4000,
        random_state: Seed = None,
        ax: Any = None,
    ) -> Any:
        """A corner plot of `sample_posterior`: a histogram of each parameter, and each pair.

        Dashed lines mark the central 95%. The panels take the place of `ax`, and are returned as
        a square array with None above the diagonal.
        """
        index = self._locate(self._names if params is None else params)
        draws = self.sample_posterior(n_draws, random_state)[[self._names[i] for i in index]]
        if ax is None:
            (ax := get_axes(None)).figure.set_size_inches(2 * [_plots.PANEL * len(index) + 1])
        return _plots.plot_corner(ax, draws, self._space.log[self._space.free][index])

    def plot_residuals(self, ax: Any = None) -> Any:
        """The standardised residual of each statistic."""
        _plots.plot_residuals(ax := get_axes(ax), self.statistics["residual"].dropna())
        return ax

    def _generator(self, random_state: Seed) -> np.random.Generator:
        """Without a seed of its own, a call takes one from the fit, and so can be repeated."""
        return (
            self._log_of_runs.generator(2) if random_state is None else as_generator(random_state)
        )

    def _simulator_for(self, method: str) -> Rerun:
        if self._rerun is None:
            raise ValueError(
                f"{method} needs the simulator, and these results have none: the fit had "
                "simulator=None, or pickling left a lambda or local function behind. Fit again "
                "with the simulator; a store or fit(simulations=...) spares the earlier runs."
            )
        return self._rerun

    def _draw_parameters(self, n_draws: int, rng: np.random.Generator) -> Array:
        self._warn_unless_converged("these draws are unreliable. See the summary.")
        return self.sample_posterior(n_draws, rng).to_numpy()

    def _warn_unless_converged(self, consequence: str) -> None:
        if not self.converged:
            warn(ConvergenceWarning(f"The fit did not converge, so {consequence}"))

    def _beside_points(self, points: list[Array], columns: Any) -> pd.DataFrame:
        estimates = pd.DataFrame(self._space.to_free(np.array(points)), columns=self._names)
        return pd.concat([estimates, pd.DataFrame(columns)], axis=1)

    def _bootstrap_table(self, points: Array, variances: Array) -> pd.DataFrame:
        """From re-estimates and their variances, in the cube."""
        errors = self._space.to_free(points) - self._params
        rmse = np.sqrt(np.mean(errors**2, axis=0))
        columns = {
            "estimate": self._params,
            "mean": self._params + errors.mean(axis=0),
            "bias": errors.mean(axis=0),
            "std": errors.std(axis=0, ddof=1),
            "rmse": rmse,
            "predicted": self._bse,
            "mean_predicted": np.sqrt(np.mean(variances * self._space.stretch(points) ** 2, 0)),
            "relative_difference": 1 - rmse / self._bse,
        }
        return pd.DataFrame(columns, index=self._names)

    def _check_envelope(self, n_draws: int, width: int, alpha: float) -> tuple[int, float]:
        n, alpha = check_draws("n_draws", n_draws, width), check_alpha(alpha)
        if alpha * (n + 1) < 1:
            raise ValueError(f"alpha={alpha} needs n_draws of at least {np.ceil(1 / alpha):.0f}.")
        self._warn_unless_converged("a failed check may be no fault of the model.")
        return n, alpha

    def _plotted(self, params: Sequence[str] | None) -> list[int]:
        if len(index := self._locate(self._names[:2] if params is None else params)) > 2:
            raise ValueError("A plot shows one or two parameters; name them in params.")
        return index

    def _without_unpicklable(self, *names: str) -> dict[str, Any]:
        """What cannot be pickled, such as a simulator that is a lambda, is left behind."""
        return self.__dict__ | {name: None for name in names if not can_pickle(getattr(self, name))}
