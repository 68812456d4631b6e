"""A design problem: the estimator's arguments, checked and in strict types."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.checks import check_option, quoted
from ..._base.linalg import blocks, diagonal
from ..._base.priors import Draws, Points, Prior, integrate
from ..._base.typing import Array
from .._region import Region
from ._arguments import (
    check_variances,
    is_aliased,
    read_errors,
    read_integration,
    read_response,
    read_variance,
)
from ._blocks import with_blocks
from ._information import Correlated, Design, Errors, Streams
from ._interest import Derived, Inverse, Quantities, read_interest
from ._means import pilot_draws
from ._nonlinear import NonlinearResponse
from ._objective import Objective
from ._response import Response, read_family

SLACK = 1e-5  # see Objective; with less, the search stalls beside a singular optimum
# Relative weight of quadrature nodes so far in a normal's tail that a curve may be undefined there.
NEGLIGIBLE = 1e-6
SLOW_DRAWS = (
    128,
    1024,
)  # for a search and for the held-out objective, if each draw takes calls of its own


@dataclass(frozen=True)
class Problem:
    response: Response
    errors: Errors
    criterion: str
    beta: Prior  # empty if the design does not depend on it and none is given
    alpha: Prior
    alpha_names: list[str]
    rho: Prior
    rho_minus_is_share: bool
    integration: str
    interest: Quantities | None = None

    @classmethod
    def read(cls, params: Mapping[str, Any]) -> Self:
        region = Region.read(
            params["factors"], params["candidates"], params["constraints"], params["log_scale"]
        )
        family = read_family(params["family"])
        alpha, alpha_names = read_variance(params, family)
        response, beta = read_response(params, region, family)
        errors, rho = read_errors(params, response)
        errors = with_blocks(errors, params, response)
        criterion = check_option("criterion", params["criterion"], ["D", "A", "I"])
        if criterion == "I" and response.target != "mean":
            raise ValueError("criterion='I' is about predictions of the mean; use target='mean'.")
        integration = read_integration(params["integration"], beta + alpha + rho)
        is_share = isinstance(errors, Streams) and params["rho_minus"] is None
        problem = cls(
            response, errors, criterion, beta, alpha, alpha_names, rho, is_share, integration
        )
        problem._check_prior()
        return problem if params["interest"] is None else problem._for(params["interest"])

    @property
    def region(self) -> Region:
        return self.response.region

    @property
    def blocks(self) -> dict[str, list[str]]:
        """Names of the parameters that the design is for."""
        names = {"mean": self.response.terms.names, "variance": self.alpha_names}
        return {key: names[key] for key in names if self.response.target in (key, "both")}

    @property
    def n_parameters(self) -> int:
        return sum(map(len, self.blocks.values()))

    @property
    def needs_prior(self) -> bool:
        """Whether the best design depends on the mean's parameters."""
        by_interest = isinstance(self.interest, Derived) and self.response.target == "mean"
        return self.response.needs_prior or by_interest

    def to_user(self, draws: Draws) -> list[Array]:
        """Per block, the (draws or 1, d, d) matrices from the working parameters to the user's."""
        identity = np.eye(len(self.alpha_names))[None]
        return [self.response.to_user(draws) if key == "mean" else identity for key in self.blocks]

    def values(self, draws: Draws) -> Array:
        """The parameters that the design is for, a row per draw; NaN without a prior."""
        terms = self.response.terms
        values = {"mean": np.full((1, len(terms.names)), np.nan), "variance": draws.alpha}
        if draws.beta.size:
            values["mean"] = draws.beta @ terms.from_basis.T
        rows = np.zeros((len(draws.weights), 1))
        return np.hstack([rows + values[key] for key in self.blocks])

    def objective(
        self, n_draws: int, rng: np.random.Generator, *, held_out: bool = False
    ) -> Objective:
        draws = self._draws(n_draws, rng, held_out)
        objective = Objective(self.response, self.errors, None, draws, self.n_parameters)
        if self.interest is not None:
            gradients = self.to_user(draws)[0].mT @ self.interest(self.values(draws))[1]
            return replace(
                objective,
                targets=[gradients @ gradients.mT],
                size=len(self.interest.names),
                interest=gradients,
                by_determinant=self.criterion == "D",
                slack=0.0 if held_out else SLACK,
            )
        if self.criterion == "A":
            return replace(objective, targets=[m.mT @ m for m in self.to_user(draws)])
        if self.criterion == "I":
            return replace(objective, targets=[self.response.moments(draws)])
        return objective

    def _draws(self, n_draws: int, rng: np.random.Generator, held_out: bool) -> Draws:
        used = self.beta if held_out or self.needs_prior else []
        curved = isinstance(self.response, NonlinearResponse) or isinstance(self.interest, Derived)
        n_points = prod(len(axis.values) for axis in used if isinstance(axis, Points))
        if self.response.is_slow:
            n_draws = min(n_draws, SLOW_DRAWS[held_out])
        elif curved and 2048 <= n_draws < n_points <= 8192:  # a sample would save little
            n_draws = 2 ** (n_points - 1).bit_length()
        priors = used, self.alpha, self.rho
        weights, parts = integrate(priors, n_draws, self.integration, rng)
        if curved:
            kept = weights > NEGLIGIBLE * weights.max()
            weights = weights[kept] / weights[kept].sum()
            parts = [part[kept] if len(part) > 1 else part for part in parts]
        beta, alpha, rho = parts
        if self.rho_minus_is_share:
            rho = rho.cumprod(axis=1)
        beta = beta @ self.response.terms.to_basis.T if used else beta
        return self.response.localised(Draws(weights, beta, alpha, rho))

    @cached_property
    def held_out(self) -> Objective:
        """The objective on draws that no search uses, and that are the same for every fit."""
        n_draws = int(np.clip(2 ** np.floor(np.log2(4e6 / self.n_parameters**2)), 512, 16_384))
        if self.interest is not None and self.interest.is_slow:
            n_draws = min(n_draws, 4096)
        return self.objective(n_draws, np.random.default_rng(2**40), held_out=True)

    def score(self, value: float) -> float:
        """The objective as the user's criterion: E log det I, or minus the mean variance."""
        if self.criterion != "D":
            return -float(np.exp(-value / self.held_out.size))
        if self.interest is not None:
            return value
        return value + float(np.sum(self.held_out.draws.weights * self._log_units))

    def log_determinants(self, design: Design) -> Array:
        """Per draw, of the information on the first block or on the quantities of interest."""
        if (gradients := self.held_out.interest) is None:
            return np.linalg.slogdet(self.held_out.information(design)[0])[1] + self._log_units
        inverse = self.held_out.inverse(design)
        found = -np.linalg.slogdet(gradients.mT @ inverse.matrices @ gradients)[1]
        return np.where(inverse.reaches(gradients).all(), found, -np.inf)

    @property
    def _log_units(self) -> Array:
        """What the user's parameters add to log det I. The changes of basis are triangular."""
        matrices = self.to_user(self.held_out.draws)
        return np.asarray(-2 * sum(np.log(np.abs(diagonal(m))).sum(axis=1) for m in matrices))

    def inverses(self, design: Design) -> list[Inverse]:
        """Per block, the covariances of the working parameters under the held-out draws."""
        if self.interest is not None:
            return [self.held_out.inverse(design)]
        return [Inverse(np.linalg.inv(matrices)) for matrices in self.held_out.information(design)]

    def check_estimable(self, design: Design, what: str) -> None:
        response, held_out = self.response, self.held_out
        if self.interest is not None and held_out.interest is not None:
            names = self.interest.names
            reached = held_out.inverse(design).reaches(held_out.interest)
        elif response.target == "variance":
            return
        elif isinstance(response, NonlinearResponse):
            inverse, names = held_out.inverse(design), response.terms.names
            reached = inverse.reaches(response.to_user(held_out.draws).mT)
        else:
            return response.terms.check_design(design.points[design.weights > 0], what)
        if not reached.all():
            raise ValueError(
                f"{what} is a singular design: it cannot estimate "
                f"{quoted(np.array(names)[~reached])}. Add runs, or spread them out."
            )

    def check_enough(self, made: Design, n: int) -> None:
        """That n runs, those already made included, can estimate what the design is for."""
        wanted = self.blocks if self.interest is None else {"interest": self.interest.names}
        for key, names in wanted.items():
            known = len(made)
            if key == "mean" and known:
                known = int(np.linalg.matrix_rank(self.response.terms(made.points), tol=1e-8))
            if n < (needed := len(made) + len(names) - known):
                raise ValueError(
                    f"Too few runs: estimating {quoted(names)} takes at least {needed}, but there "
                    f"are {n}."
                )

    def prediction_variance(self, design: Design, points: Array) -> Array:
        """The prior mean of the predictor's variance at the points; infinite if out of reach."""
        draws, inverse = self.held_out.draws, self.inverses(design)[0]
        covariances, weights = inverse.matrices, draws.weights
        if not isinstance(self.response, NonlinearResponse):  # the slopes are the same in all draws
            covariances, weights = np.tensordot(weights, covariances, 1)[None], np.ones(1)
        n_stacked = len(draws.weights if inverse.n_null else weights)
        found = []
        for part in blocks(len(points), n_stacked * self.n_parameters):
            slopes = self.response.slopes(points[part], draws)
            variances = weights @ np.sum(slopes @ covariances * slopes, axis=2)
            found.append(np.where(inverse.reaches(slopes.mT), variances, np.inf))
        return np.concatenate(found)

    def check_correlation(self, points: Array) -> None:
        if not isinstance(self.errors, Correlated):
            return
        rho = self.held_out.draws.rho
        extremes = rho[[rho[:, 0].argmin(), rho[:, 0].argmax()]]
        matrices = self.errors.matrix(cdist(points, points, "sqeuclidean"), extremes)
        valid = np.isfinite(matrices).all() and np.allclose(matrices, matrices.mT)
        if not valid or np.linalg.eigvalsh(matrices).min() < 1e-10:
            raise ValueError(
                f"The correlation matrix of {len(points)} runs is no valid covariance: it is not "
                "symmetric and positive definite. Keep rho within (−1 / (runs − 1), 1), or mend "
                "the correlation."
            )

    def _for(self, interest: Any) -> Self:
        if self.criterion == "I" or self.response.target == "both":
            raise ValueError(
                "interest goes with criterion='D' or 'A', and with target='mean' or 'variance'."
            )
        ((key, names),) = self.blocks.items()
        prior = self.beta if key == "mean" else self.alpha
        theta = pilot_draws(prior, 8) if prior else None
        return replace(self, interest=read_interest(interest, names, theta))

    def _check_prior(self) -> None:
        """That the model makes sense under the prior, inside the region and at its corners."""
        response, draws = self.response, self.held_out.draws.take(slice(256))
        rng = np.random.default_rng(0)
        points = np.vstack([self.region.sample(200, rng, corners=share) for share in (0, 1)])
        if response.variance is not None:
            check_variances(response, points, draws)
        response.check_means(points, draws.beta)
        if response.target != "mean" and is_aliased(response.rows(points, draws)[-1]):
            raise ValueError(
                f"The variance parameters {quoted(self.alpha_names)} are aliased: no design can "
                "estimate them all."
            )
        if isinstance(self.errors, Streams):
            plus, minus = self.held_out.draws.rho.T
            if not ((minus >= 0) & (minus <= plus) & (plus < 1)).all():
                raise ValueError(
                    "The prior leaves 0 <= rho_minus <= rho < 1, so the streams' covariance can be "
                    "invalid (indefinite). Leave rho_minus unset to make it a uniform share of rho."
                )
