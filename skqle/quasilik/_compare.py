"""Fit rival models to the same statistics."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from sklearn.base import clone

from .._base.checks import check_count, quoted
from .._base.exceptions import SkqleWarning, StoreError, warn
from ..exceptions import MisfitWarning
from ..simulation import ParameterSpace, open_log
from ..summaries import Joined
from ._automatic import Common, allowance, earlier_allowance
from ._comparison import Comparison, rivals_of
from ._estimator import QuasiLikelihoodEstimator
from ._noise import read_stated
from ._regressor import QuasiLikelihoodRegressor
from ._rounds import CubePrior

Model = QuasiLikelihoodEstimator | QuasiLikelihoodRegressor


def compare(
    models: Mapping[str, Model], X: Any, y: Any = None, *, groups: Any = None
) -> Comparison:
    """Fit rival models to the same data, and rank them by AIC.

    With `noise` the likelihood is that of the data. Without, it is a normal one for the statistics,
    so models differ only as far as the statistics show it (Robert et al. 2011). The bias from
    estimating their covariance is taken out. Automatic statistics are chosen once for all, to suit
    the most parameters and the smallest budget. Regressors learn none, so an estimate may be less
    precise than that of a fit on its own.

    Parameters
    ----------
    models : dict of name: QuasiLikelihoodEstimator or QuasiLikelihoodRegressor
        All of one class, with the same `statistics`, and all with `noise` or all without. Copies
        are fitted. Each `store` must be another file.
    X : the data as the estimators' `fit` takes them, or the regressors' covariates
    y, groups : as in `QuasiLikelihoodRegressor.fit`

    Returns
    -------
    Comparison
        With ``table``, ``results``, ``summary()``, ``test(name)``, ``recovery()`` and ``plot()``.
    """
    is_regression = _check_kinds(models, y, groups)
    copies = {name: clone(model) for name, model in models.items()}
    common = _common(models)
    with warnings.catch_warnings():  # each is given below, with the model's name
        warnings.simplefilter("ignore", SkqleWarning)
        is_automatic = _check_statistics(models, X, common)
        common = common._replace(allowance=_stored_allowance(copies, common, is_automatic))
        for name, model in copies.items():
            model._common = common
            try:
                model.fit(X, y, groups) if is_regression else model.fit(X)
            except Exception as error:
                error.add_note(f"This happened in the model {name!r}.")
                raise
    results = {name: model.results_ for name, model in copies.items()}
    if next(iter(copies.values())).noise is None:
        _check_same({name: _names(own._fit) for name, own in results.items()})
    found = Comparison(rivals_of(results))
    for name, own in results.items():  # that a loser fits poorly is no news
        is_best = name == found.table.index[0]
        kept = [w for w in own._warnings if is_best or not isinstance(w, MisfitWarning)]
        warn(*(type(w)(f"{name}: {w}") for w in kept))
    warn(*found._warnings())
    return found


def _check_kinds(models: Any, y: Any, groups: Any) -> bool:
    """Whether they are regressors."""
    if not isinstance(models, Mapping) or len(models) < 2:
        raise ValueError("compare needs a dict of at least two models, as in {'a': a, 'b': b}.")
    if not all(isinstance(name, str) for name in models):
        raise ValueError(f"The models' names must be text; got {list(models)}.")
    is_regression = all(isinstance(m, QuasiLikelihoodRegressor) for m in models.values())
    if not (is_regression or all(isinstance(m, QuasiLikelihoodEstimator) for m in models.values())):
        raise ValueError(
            "The models must all be QuasiLikelihoodEstimators, or all QuasiLikelihoodRegressors. "
            "For SimLogLikMetamodels, fit each and compare their results_.aic."
        )
    if not is_regression and (y is not None or groups is not None):
        raise ValueError("y and groups are for regressors. Call compare(models, data).")
    stated = [name for name, model in models.items() if model.noise is not None]
    if 0 < len(stated) < len(models):
        raise ValueError(
            f"Only {quoted(stated)} has noise, and a likelihood of data cannot be compared with "
            "one of statistics. Let its simulator add the noise, or give every model a noise."
        )
    paths = {name: _path(model) for name, model in models.items() if model.store is not None}
    if shared := [name for name, path in paths.items() if list(paths.values()).count(path) > 1]:
        raise StoreError(f"The models {quoted(shared)} share a store. Give each its own file.")
    return is_regression


def _names(fit: Any) -> Any:
    """Stored runs can overrule a choice of statistics. Unnamed ones are paired by position."""
    return fit.names if fit.named else len(fit.names)


def _path(model: Model) -> str:
    return os.path.realpath(os.path.expanduser(model.store or ""))


def _space(model: Model) -> ParameterSpace:
    return ParameterSpace.from_bounds(
        model.bounds, model.log_scale, model.integer, model.constraint
    )


def _common(models: Mapping[str, Model]) -> Common:
    """It also reads the priors, so that a fault in the last costs no runs of the first."""
    spaces = [_space(model) for model in models.values()]
    for model, space in zip(models.values(), spaces):
        if model.prior is not None:
            CubePrior.read(model.prior, space)
    widest = max(spaces, key=lambda space: space.n_free)
    budget = min(check_count("max_simulations", m.max_simulations) for m in models.values())
    return Common(widest, allowance(widest.n_free, budget))


def _check_statistics(models: Mapping[str, Model], data: Any, common: Common) -> bool:
    """Refuse statistics that differ. Returns whether the allowance decides some of them."""
    found: dict[str, Any] = {}
    is_automatic = False
    for name, model in models.items():
        if isinstance(model, QuasiLikelihoodRegressor):
            is_list = isinstance(model.statistics, list | tuple)
            parts = list(model.statistics) if is_list else [model.statistics]
            found[name] = parts
            is_automatic = "auto" in parts and model.noise is None
        elif model.noise is not None:
            layout = read_stated(model.noise, data, model.statistics, common.space).errors.layout
            found[name] = layout.names, layout.values.tobytes()
        else:
            problem = model._read_problem(_space(model), data, None, common.allowance)
            found[name] = problem.names, problem.observed.tobytes()
            is_automatic = isinstance(joined := problem.statistics, Joined) and bool(joined.digests)
    _check_same(found)
    return is_automatic


def _check_same(statistics: Mapping[str, Any]) -> None:
    (first, expected), *others = statistics.items()
    if different := [name for name, own in others if own != expected]:
        raise ValueError(
            f"The statistics of {quoted(different)} differ from those of {first!r}, so their "
            "likelihoods cannot be compared. Give all models the same statistics; a list joins "
            "several."
        )


def _stored_allowance(models: Mapping[str, Model], common: Common, is_automatic: bool) -> Any:
    """Stored runs keep their automatic statistics, so a larger budget carries on with those."""
    earlier = {}
    for name, model in models.items():
        if is_automatic and model.store is not None and os.path.exists(_path(model)):
            owner = "QuasiLikelihoodEstimator"
            with open_log(_space(model), None, None, model.store, owner, read_only=True) as log:
                if allowed := earlier_allowance(log):
                    earlier[name] = allowed
    chosen = next(iter(earlier.values()), common.allowance)
    if len(set(earlier.values())) > 1 or chosen[0] != common.allowance[0]:
        raise StoreError(
            f"The stores of {quoted(earlier)} hold automatic statistics that were not chosen for "
            "these models together. Use new paths."
        )
    return chosen
