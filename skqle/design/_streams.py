"""Random numbers that are common or antithetic between runs."""

from typing import Any

import numpy as np
from scipy import special, stats


class Stream:
    """A generator that makes every variate from one uniform number, by inversion.

    That keeps runs in step, and makes the variates of an antithetic stream, which uses 1 − u,
    negatively correlated with its twin's. The methods are those of `numpy.random.Generator`.
    """

    def __init__(self, entropy: int, label: int) -> None:
        self._rng = np.random.default_rng([entropy, abs(label)])
        self._antithetic = label < 0

    def random(self, size: Any = None) -> Any:
        # Midpoints of 2⁵² cells, so that u and 1 − u are exact and never 0 or 1.
        uniform = (self._rng.integers(2**52, size=size) + 0.5) / 2**52
        return 1 - uniform if self._antithetic else uniform

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + np.subtract(high, low) * self._for(size, low, high)

    def standard_normal(self, size: Any = None) -> Any:
        return self.normal(size=size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * special.ndtri(self._for(size, loc, scale))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return -np.log1p(-self._for(size, scale)) * scale

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return special.gammaincinv(shape, self._for(size, shape, scale)) * scale

    def integers(self, low: Any, high: Any = None, size: Any = None) -> Any:
        low, high = (0, low) if high is None else (low, high)
        return np.floor(self.uniform(low, high, size)).astype(int)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return stats.binom.ppf(self._for(size, n, p), n, p).astype(int)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return stats.poisson.ppf(self._for(size, lam), lam).astype(int)

    def _for(self, size: Any, *parameters: Any) -> Any:
        return self.random(size if size is not None else np.broadcast(*parameters).shape or None)
