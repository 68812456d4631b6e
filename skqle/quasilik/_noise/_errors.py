"""The noise of all the data: reading it, and estimating what the user left open."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf

from ..._base.checks import check_size, quoted
from ..._base.exceptions import warn
from ..._base.input import as_floats, as_rows, labels, read
from ..._base.labels import positions
from ..._base.typing import Array
from ...exceptions import InputWarning
from .._roots import floored
from ._layout import WHOLE, Layout
from ._noise import Noise, as_noise
from ._part import Part

MOST_VALUES = 100_000
N_SWEEPS = 4  # between the parts' sizes and the estimate; each changes the other little
OWN_NOISE = "For other values, run the model at the draws of sample_posterior(), and add any noise."
BY_VALUE = f"The noise was given value by value, so it is known only for those. {OWN_NOISE}"


@dataclass(frozen=True)
class Errors:
    """All parts. Means have a value for each cell of the layout, and errors for each one seen.

    `n_rows` is the degrees of freedom of a covariance that comes from resampling.
    """

    layout: Layout
    parts: list[Part]
    n_rows: float = np.inf

    @classmethod
    def read(
        cls, noise: Any, layout: Layout, groups: Array | None = None, pooled: bool = False
    ) -> Self:
        """Errors persist only within a column, and within each of the rows' `groups`."""
        n = len(layout.values)
        check_size("observed values", n, MOST_VALUES, 0, "Fit averages of them, or a sample.")
        series = layout.series()
        if groups is not None:
            series = [cells[groups == group] for cells in series for group in np.unique(groups)]
        order = np.concatenate(series)
        # Far apart for different series, so that their gaps are told from those within one.
        times = np.concatenate([2 * n * i + np.arange(len(s)) for i, s in enumerate(series)])
        parts = []
        for name, own, like, cells in _assign(noise, layout, pooled):
            chosen = np.isin(order, cells) & ~np.isnan(layout.values[order])
            gaps = np.diff(times[chosen], prepend=-np.inf)
            if len(seen := order[chosen]):
                root = _root(own, like, np.searchsorted(cells, seen), name)
                is_estimated = own.kind != "poisson" and own.sd is None and own.cov is None
                fields = seen, layout.values[seen], np.where(gaps > n, np.inf, gaps), root
                parts.append(Part(name, own.kind, *fields, is_estimated, bool(own.correlated)))
                _check_values(parts[-1], layout)
        if not parts:
            raise ValueError("All observed values are missing.")
        return cls(layout, parts)

    @cached_property
    def cells(self) -> Array:
        return np.concatenate([part.cells for part in self.parts])

    @property
    def n_estimated(self) -> int:
        return sum(part.is_estimated + part.is_correlated for part in self.parts)

    @property
    def has_only_sizes(self) -> bool:
        """Whether all sizes and no ρ are estimated; drawn data redo that by their deviance."""
        return all(part.is_estimated and not part.is_correlated for part in self.parts)

    def check_enough(self, parameters: list[str]) -> None:
        n, q = len(self.cells), len(parameters)
        if n < q + self.n_estimated:
            sizes = " and the noise" * bool(self.n_estimated)
            remedy = ", state the errors with Noise(sd=...)," * bool(self.n_estimated)
            raise ValueError(
                f"{n} observed values cannot determine the {q} parameters {quoted(parameters)}"
                f"{sizes}. Add data{remedy} or fix parameters with low == high."
            )
        for part in self.parts:
            is_open = part.is_estimated or part.is_correlated
            if is_open and len(self.parts) > 1 and len(part.y) < 3:
                raise ValueError(
                    f"The part {part.name!r} has too few values to estimate its noise from. State "
                    "it, as in noise={..., " + f"{part.name!r}: Noise(sd=...)}}."
                )

    def checked(self, output: Any) -> Any:
        """A model's output as the log keeps it. One that rules out the data is a failed run."""
        mean = self.layout.flatten(output, "the model's output")
        for cell in np.flatnonzero(~np.isfinite(mean))[:1]:
            fault = f"the model returned {mean[cell]} for {self.layout.describe(cell)}"
            is_missing = np.isnan(self.layout.values[cell])
            raise ValueError(
                fault + ". It must give a number where data are missing" * is_missing.item()
            )
        for part in self.parts:
            for i in np.flatnonzero(part.impossible(mean[part.cells]))[:1]:
                raise ValueError(
                    f"the model expects {mean[part.cells[i]]:g} for "
                    f"{self.layout.describe(part.cells[i])}, under which {part.kind!r} noise "
                    f"cannot give {part.y[i]:g}. Keep the model above zero, or narrow the bounds"
                )
        return dict(zip(self.layout.names, mean.tolist())) if self.layout.names else mean

    def at_best(self, mean: Array) -> tuple[Self, float]:
        """With the sizes that suit one run, and −2 log L there: infinite for a hopeless run."""
        parts, total = [], 0.0
        for part in self.parts:
            if part.impossible(own := mean[part.cells]).any() or np.abs(own).max() > 1e100:
                return self, np.inf
            parts.append(part.sized(residuals := part.residuals(own)))
            total += parts[-1].deviance(residuals)
        return replace(self, parts=parts), total

    def restricted(self, mean: Array, slopes: Array) -> Self:
        """With unbiased sizes, given the mean at the estimate and the slopes of `link` there."""
        errors, pearson = self, self.each(Part.pearson, mean)
        for _ in range(N_SWEEPS):
            whitened = errors.whiten(slopes)
            information = floored(whitened @ whitened.T)
            step = np.linalg.solve(information, whitened @ errors.whiten(pearson))
            # New weights move the estimate, but one that a bound holds stays where it is.
            length = 0 if errors is self else 1 / max(step @ information @ step, 1)
            left = pearson - length * step @ slopes
            parts = [
                part.sized(own, own_slopes, floored(information - part.information(own_slopes)))
                for (part, own), (_, own_slopes) in zip(errors.split(left), errors.split(slopes))
            ]
            errors = replace(errors, parts=parts)
        return errors

    def degrees_of_freedom(self, slopes: Array) -> Array:
        """Satterthwaite's, for each parameter: 2 / Var log v, for its estimated variance v."""
        whitened, doubt = self.whiten(slopes), np.zeros(len(slopes))
        information = floored(whitened @ whitened.T)
        covariance = np.linalg.inv(information)

        def share(change: Array) -> Array:
            return np.diag(covariance @ change @ covariance) / np.diag(covariance)

        for part, own in self.split(slopes):
            before = part.information(own)
            df = part.df(own, floored(information - before))
            doubt += part.is_estimated * share(before) ** 2 * 2 / df
            if part.is_correlated:  # ρ and the variance of the innovations err independently
                rho = part.rho - 1e-6
                moved = replace(part, rho=rho, scale=part.scale * (1 - part.rho**2) / (1 - rho**2))
                doubt += share((moved.information(own) - before) / 1e-6) ** 2 * (1 - rho**2) / df
        with np.errstate(divide="ignore"):
            return np.minimum(2 / doubt, self.n_rows - (len(self.cells) - len(slopes)))

    def residuals(self, mean: Array) -> Array:
        """Whitened, so that their sum of squares is the deviance."""
        return self.whiten(self.each(Part.residuals, mean))

    def pearson(self, mean: Array, data: Array | None = None) -> Array:
        """Whitened, of the observed data or of others."""
        data = self.layout.values if data is None else data
        own = [part.pearson(mean[..., part.cells], data[..., part.cells]) for part in self.parts]
        return self.whiten(np.concatenate(own, axis=-1))

    def each(self, function: Callable[[Part, Array], Array], mean: Array) -> Array:
        return np.concatenate([function(part, mean[..., part.cells]) for part in self.parts], -1)

    def whiten(self, errors: Array) -> Array:
        return np.concatenate([part.whiten(own) for part, own in self.split(errors)], axis=-1)

    def split(self, errors: Array) -> Iterator[tuple[Part, Array]]:
        ends = np.cumsum([len(part.y) for part in self.parts])
        return zip(self.parts, np.split(errors, ends[:-1], axis=-1))

    def draw(self, mean: Array, rng: np.random.Generator, df: float = np.inf) -> Array:
        """Data for each row of `mean`, missing where the observed ones are."""
        return self.placed(self.each(lambda part, own: part.draw(own, rng, df), mean))

    @property
    def is_by_value(self) -> bool:
        """Whether the noise was stated for just the observed values."""
        return any(part.is_by_value for part in self.parts)

    def like(self, layout: Layout) -> Self:
        """The same noise for other values of some or all of the parts, as in a forecast."""
        if self.is_by_value and len(layout.values) == len(self.layout.values):
            return self
        parts = {part.name: part for part in self.parts}
        names = [WHOLE] if WHOLE in parts else list(layout.divide())
        if not names or not set(names) <= set(parts):
            raise ValueError(
                f"The noise is known for the parts {quoted(parts)}, so the output must be a dict "
                f"or table of some of those. {OWN_NOISE}"
            )
        if any(parts[name].is_by_value for name in names):
            raise ValueError(BY_VALUE)
        noise = {
            name: Noise(part.kind, None if part.is_estimated or part.is_count else part.root[0])
            for name, part in parts.items()
            if name in names
        }
        ones = Layout.of(layout.restore(np.ones(len(layout.values))))
        errors = self.read(noise.get(WHOLE, noise), ones, pooled=WHOLE in noise)
        sizes = {part.name: dict[str, Any](scale=part.scale, rho=part.rho) for part in self.parts}
        return replace(errors, parts=[replace(part, **sizes[part.name]) for part in errors.parts])

    def placed(self, seen: Array) -> Array:
        """From a value for each cell that was seen, one for each of the layout."""
        values = np.full((*seen.shape[:-1], len(self.layout.values)), np.nan)
        values[..., self.cells] = seen
        return values


def _assign(noise: Any, layout: Layout, pooled: bool) -> Iterator[tuple[str, Noise, Layout, Array]]:
    """Each part's name, noise, layout and cells. Single values share one estimated size."""
    cells, divided = np.arange(len(layout.values)), layout.divide()
    if not isinstance(noise, Mapping):
        noise = as_noise(noise)
        if pooled or not layout.in_parts or noise.sd is not None or noise.cov is not None:
            yield WHOLE, noise, layout, cells
            return
        noise = dict.fromkeys(divided, noise)
    if not divided:
        raise ValueError("noise is a dict, so the data must be a dict or a table with those names.")
    given = list(noise.values())
    for name, j in zip(divided, positions([str(key) for key in noise], list(divided), "noise")):
        if (own := as_noise(given[j])).kind == "resample":
            raise ValueError(
                "'resample' is for all the statistics together: pass noise='resample'."
            )
        yield name, own, *divided[name]


def _root(noise: Noise, like: Layout, seen: Array, name: str) -> Array:
    """The known standard deviations or Cholesky factor, for the cells of `like` that were seen."""
    of = "" if name == WHOLE else f" of the part {name!r}"
    if noise.cov is not None and np.ndim(cov := read(noise.cov, f"cov{of}")):
        return _cholesky(cov, like, seen, f"cov{of}")
    given, what = (noise.sd, "sd") if noise.cov is None else (noise.cov, "cov")
    values = like.flatten(1.0 if given is None else given, what + of, spread=True)[seen]
    for i in np.flatnonzero(~((values > 0) & (values < np.inf)))[:1]:
        where = f" in {like.describe(seen[i])}" if np.ptp(values) != 0 and len(values) > 1 else ""
        raise ValueError(
            f"{what}{of} is {values[i]:g}{where}, but must be positive and finite. To leave a "
            "value out, make it NaN in the data."
        )
    return values if noise.cov is None else np.sqrt(values)


def _cholesky(cov: Any, like: Layout, seen: Array, what: str) -> Array:
    n, names = len(like.values), like.names
    if np.shape(cov) != (n, n):
        raise ValueError(f"{what} has the shape {np.shape(cov)}, but {n} values need {(n, n)}.")
    if isinstance(cov, pd.DataFrame) and names and (columns := labels(cov)):
        rows = positions(labels(cov.T) or columns, names, f"The index of {what}")
        cov = as_rows(cov.iloc[rows], names, what)
    matrix = as_floats(np.asarray(cov)[np.ix_(seen, seen)], what)
    scale = np.sqrt(np.diag(matrix).clip(1e-300))
    correlation = matrix / scale / scale[:, None]
    for i in np.argwhere(np.abs(correlation - correlation.T) > 1e-6)[:1, 0]:
        raise ValueError(f"{what} is not symmetric, in {like.describe(seen[i])}.")
    factor, failed_at = dpotrf(correlation - 1e-12 * np.eye(len(seen)), lower=True)
    if failed_at:
        raise ValueError(
            f"{what} is not positive definite: {like.describe(seen[failed_at - 1])} has no more "
            "variance than the values before it explain. Check it, or leave that value out."
        )
    return np.asarray(scale[:, None] * factor)


def _check_values(part: Part, layout: Layout) -> None:
    for i in np.flatnonzero(part.cannot_give(part.y))[:1]:
        raise ValueError(
            f"The data have {part.y[i]:g} in {layout.describe(part.cells[i])}, which "
            f"{part.kind!r} noise cannot give. Make it NaN to leave it out, or use another noise."
        )
    for i in np.flatnonzero((part.kind == "poisson") & (np.abs(part.y - part.y.round()) > 1e-6))[
        :1
    ]:
        warn(
            InputWarning(
                f"The data have {part.y[i]:g} in {layout.describe(part.cells[i])}, which is no "
                "count. 'poisson' noise gives wrong errors for rates and averages: fit the counts "
                "themselves, or use noise='counts', which estimates the size."
            )
        )
