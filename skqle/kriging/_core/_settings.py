"""The surrogate's arguments and inputs, checked and in strict types."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from ..._base.checks import check_option, check_positive, check_size
from ..._base.input import as_floats, as_point, labels, read
from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ._kernels import KERNELS
from ._sites import RESOLUTION, label_sites, sample
from ._trend import DEGREES

MAX_SITES = 10_000  # of the exact solver
MAX_ENTRIES = 50_000_000  # of X
MAX_INPUTS = 200
SAMPLE = 3 * MAX_SITES  # rows that are looked at first, since sorting out millions takes seconds


@dataclass(frozen=True)
class Inputs:
    """The training inputs. `points` holds the columns that vary, centred and of unit range."""

    names: list[str]
    varying: Array
    centre: Array
    width: Array
    points: Array
    site: Array
    of_levels: tuple[str, ...] = ()  # the names that stand for a category's levels
    n_placed: int = 0  # coordinates of levels that were estimated from y

    @classmethod
    def from_rows(cls, X: Array, names: list[str]) -> Self:
        low, high = X.min(axis=0), X.max(axis=0)
        varying = high - low > 4 * np.spacing(np.maximum(np.abs(low), np.abs(high)))
        if not varying.any():
            raise ValueError(
                f"X has only one distinct row (n_samples = {len(X)}); a surrogate needs several."
            )
        d = int(varying.sum())
        check_size("inputs", d, MAX_INPUTS, 160 * d * len(X), "Screen or combine the inputs first.")
        check_size("entries of X", X.size, MAX_ENTRIES, 80 * X.size, "Fit a subset of the rows.")
        centre, width = (low / 2 + high / 2)[varying], (high - low)[varying]
        points = (X[:, varying] - centre) / width
        return cls(names, varying, centre, width, points, _label(points))

    def without_twins(self, X: Array) -> Self:
        """The same inputs, with a site for every row that rounding can tell from the others."""
        many = self.site.max() >= MAX_SITES
        site = self.site if many else label_sites(self.points, RESOLUTION)
        first = X[np.unique(site, return_index=True)[1]]
        if not np.allclose(X, first[site], rtol=1e-6, atol=0):
            raise ValueError(
                f"With nugget=0 the surrogate must pass through every row, but some rows of X "
                f"differ by less than {RESOLUTION:g} of its range. Take the logarithm of inputs "
                "that span so many orders of magnitude, or use nugget='auto'."
            )
        return replace(self, site=site)

    @property
    def varying_names(self) -> list[str]:
        return [name for name, varying in zip(self.names, self.varying) if varying]

    def standardise(self, X: Array) -> Array:
        points = X[:, self.varying]
        points -= self.centre
        points /= self.width
        return points

    def expand(self, values: Array, fill: float) -> Array:
        """Values per varying column, as values per column."""
        full = np.full((*values.shape[:-1], len(self.names)), fill)
        full[..., self.varying] = values
        return full


@dataclass(frozen=True)
class Settings:
    """What to fit. A hyperparameter that is None is estimated."""

    kernel: str
    degree: int
    restricted: bool = True
    length_scale: Array | None = None
    variance: float | None = None
    nugget: float | None = None
    power: float | None = None
    noise: str = "constant"  # or "varying" with the input, or "auto"
    warp: str | None = None
    solver: str = "exact"

    @classmethod
    def from_params(cls, params: dict[str, Any], inputs: Inputs) -> Self:
        variance, nugget, power = params["variance"], params["nugget"], params["power"]
        noise, warp = "constant", params["warp"]
        if isinstance(nugget, str):
            noise, nugget = check_option("nugget", nugget, ["auto", "constant", "varying"]), None
        else:
            nugget = check_positive("nugget", nugget, or_zero=True)
        settings = cls(
            kernel=check_option("kernel", params["kernel"], ["auto", *KERNELS]),
            degree=DEGREES[check_option("trend", params["trend"], DEGREES)],
            restricted=check_option("method", params["method"], ["reml", "ml"]) == "reml",
            length_scale=_read_length_scale(params["length_scale"], inputs),
            variance=None if variance is None else check_positive("variance", variance),
            nugget=nugget,
            noise=noise,
            power=None if power is None else check_positive("power", power),
            warp=None if warp is None else check_option("warp", warp, ["auto", "log"]),
            solver=check_option("solver", params["solver"], ["auto", "exact", "vecchia"]),
        )
        settings._check_kernel()
        k = n_terms(len(inputs.width), settings.degree)
        settings.check_enough_sites(inputs.site.max() + 1, k)
        return settings

    @property
    def has_power(self) -> bool:
        return self.kernel in ("power_exponential", "intrinsic")

    def standardised(self, inputs: Inputs, scale: float) -> Self:
        """The same settings for standardised inputs and an output divided by `scale`."""
        return replace(
            self,
            length_scale=None if self.length_scale is None else self.length_scale / inputs.width,
            variance=None if self.variance is None else self.variance / scale**2,
            nugget=None if self.nugget is None else self.nugget / scale**2,
        )

    def check_enough_sites(self, n_sites: int, n_trend: int) -> None:
        fixed = all(value is not None for value in (self.length_scale, self.variance, self.nugget))
        if n_sites < (needed := n_trend + (not fixed)):
            raise ValueError(
                f"A trend of {n_trend} terms needs at least {needed} distinct rows, but X has "
                f"{n_sites}. Add rows, or use a lower trend."
            )

    def _check_kernel(self) -> None:
        if self.kernel == "intrinsic" and not self.restricted:
            raise ValueError(
                "The intrinsic kernel has only a restricted likelihood: method='reml'."
            )
        if self.power is None:
            return
        if not self.has_power:
            raise ValueError("power applies only to kernel='power_exponential' or 'intrinsic'.")
        if self.kernel == "power_exponential" and self.power > 2:
            raise ValueError(f"The power exponential needs power <= 2; got {self.power:g}.")
        if self.kernel == "intrinsic" and self.power // 2 > self.degree:
            raise ValueError(
                f"An intrinsic kernel of power {self.power:g} needs a trend of degree "
                f"{self.power // 2:g}. Use a higher trend, or a power below {2 * self.degree + 2}."
            )


def _label(points: Array) -> Array:
    """Each row's site. Among very many distinct rows, only equal ones are replicates."""
    if len(points) <= MAX_SITES:
        return label_sites(points)
    if not _sample_has_too_many(points):
        site = label_sites(points)
        # A dense line of rows links up into one long site, but its rows are distinct.
        first = points[np.unique(site, return_index=True)[1]]
        if site.max() < MAX_SITES and np.abs(points - first[site]).max() <= 0.01:
            return site
    rounded = pd.DataFrame(np.round(points / RESOLUTION).astype(np.int64))
    hashes = hash_pandas_object(rounded, index=False, categorize=False)
    return np.unique(hashes.to_numpy(), return_inverse=True)[1]


def _sample_has_too_many(points: Array) -> bool:
    """Sites only merge when inputs are left out, and the search for twins is quick in a few."""
    rows = sample(len(points), SAMPLE)
    return any(label_sites(points[rows, :d]).max() >= MAX_SITES for d in (3, None))


def _read_length_scale(value: Any, inputs: Inputs) -> Array | None:
    if value is None:
        return None
    value = read(value, "length_scale")
    if labels(value, inputs.names):
        value = as_point(value, inputs.names, "length_scale")
    if np.size(value) not in (1, len(inputs.names)):
        raise ValueError(
            f"length_scale must be one number, or one per input ({len(inputs.names)})."
        )
    # A constant column's entry is not used, so the infinite one of `length_scale_` can be passed.
    entries = np.broadcast_to(np.ravel(value), len(inputs.names))[inputs.varying]
    lengths = as_floats(entries, "length_scale")
    if (lengths <= 0).any():
        raise ValueError(f"length_scale must be positive; got {value!r}.")
    return lengths
