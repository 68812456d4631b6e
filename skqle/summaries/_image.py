"""Statistics of a binary or grey image."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._base.labels import unmasked
from .._base.tables import to_pandas
from .._base.typing import Array
from ._margin import BLOCK, Margin
from ._summary import BaseSummary
from ._table import HUGE

SHORTEST_SIDE = 4
ENOUGH_STATISTICS = 30  # further ones added no information on discs or random fields
BLOCKS_PER_SIDE = 4  # at the coarsest scale; fewer give statistics that are far from normal
FLOOR = 1e-3  # of the observed contrast; keeps the logarithm of a blank image finite
# For each feature of the blocks: its rank at the finest scale, and what each doubling adds.
TEXTURE = {
    "contrast": (0.1, 0.3),
    "corners": (1.0, 0.9),
    "spots minus holes": (0.8, 1.0),
    "contrast in bright parts": (1.7, 0.6),
    "evenness of contrast": (1.8, 0.7),
    "horizontal grain": (1.5, 1.3),
    "diagonal grain": (1.9, 1.3),
}


class Image(BaseSummary):
    """Statistics of a binary or grey image: its levels, and its texture at each scale.

    An image is a two-dimensional array; missing pixels are NaN or masked. Grey levels become normal
    scores. For blocks of 1, 2, 4, ... pixels a side, the means a, b above c, d of four adjacent
    blocks give the level m = (a + b + c + d) / 4, less its mean, and the Haar details

        h = a − b + c − d,   v = a + b − c − d,   s = a − b − c + d,   e = h² + v² + 2 s².

    The statistics are transforms of the means of e (contrast), s² (corners), −m s² (spots minus
    holes), m e, √e, and v² − h² and h v (grain), and the distribution of the pixels. For a binary
    image they include the area, the boundary length and the Euler number. Three or more classes
    count as ordered grey levels.

    Parameters
    ----------
    max_statistics : int, optional
        By default as many as the size of the image, and an estimator's budget, can support.

    Attributes
    ----------
    n_statistics_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from skqle.models import boolean_image
    >>> from skqle.summaries import Image
    >>> image = boolean_image([15, 0.1], np.random.default_rng(0))
    >>> Image(max_statistics=3).fit(image).get_feature_names_out().tolist()
    ['area', 'contrast at 1 px', 'contrast at 2 px']
    """

    def __init__(self, max_statistics: int | None = None) -> None:
        self.max_statistics = max_statistics

    def _learn(self, observed: Any) -> dict[str, float]:
        image = _check_observed(observed)
        self._shape = image.shape
        values = image[~np.isnan(image)]
        # Neighbouring pixels repeat each other, so they support fewer statistics than rows do.
        self._affordable = min(int(np.sqrt(len(values))), ENOUGH_STATISTICS)
        widest = min(min(image.shape) / 2, max(image.shape) / BLOCKS_PER_SIDE)
        self._n_scales = int(np.log2(widest)) + 1
        self._has_gaps = len(values) < image.size
        levels = np.unique(values)
        if len(levels) > 2:
            self._margin: Margin | None = Margin.of(values, "pixels")
            ranks = dict(self._margin.ranks)
        else:
            # A blank image is taken to be one of zeros and ones.
            self._margin, self._cut = None, levels.mean() if len(levels) == 2 else 0.5
            ranks = {"area": 0.0}
        ranks |= {"share missing": 1.5} if self._has_gaps else {}

        moments = _moments(self._standardise(image), self._n_scales)
        self._floors = FLOOR * np.where(moments[:, :2] > 0, moments[:, :2], 1).T
        self._used = np.ones((self._n_scales, len(TEXTURE)), dtype=bool)
        if self._margin is None:
            self._used[0, 3:5] = False  # four binary pixels have too few patterns for these
        for scale, feature in np.argwhere(self._used):
            name, (rank, step) = list(TEXTURE.items())[feature]
            ranks[f"{name} at {2**scale} px"] = rank + step * scale
        return ranks

    def _read(self, data: Any, what: str) -> Array:
        image = _as_pixels(data, what)
        if image.shape != self._shape:
            raise ValueError(
                f"{what} has the shape {image.shape}, but the observed image has {self._shape}. "
                "Simulate the same rows and columns of pixels."
            )
        return np.clip(image, -HUGE, HUGE)

    def _compute(self, floats: Array) -> Array:
        z = self._standardise(floats)
        present = ~np.isnan(floats)
        values = z[present]
        if self._margin is None:
            bright = np.count_nonzero(values > 0)
            levels = np.log([(bright + 0.5) / (len(values) - bright + 0.5)])
        else:
            levels = self._margin.statistics(floats[present], values)
        missing = [1 - len(values) / z.size] * self._has_gaps
        texture = _texture(_moments(z, self._n_scales), self._floors)
        return np.concatenate([levels, missing, texture[self._used]])

    def _standardise(self, image: Array) -> Array:
        """Normal scores, or ±1 for a binary image; NaN where a pixel is missing."""
        if self._margin is None:
            z = (image > self._cut) * 2.0 - 1
        else:
            z = self._margin.standardise(image)
        return np.where(np.isnan(image), np.nan, z)


def _as_pixels(data: Any, what: str) -> Array:
    data = unmasked(data) if isinstance(data, np.ndarray) else to_pandas(data, what)
    try:
        cells = np.asarray(data)
        if cells.dtype.kind in "cmM":
            raise TypeError(f"The pixels are {cells.dtype}.")
        cells = np.where(pd.isna(cells), np.nan, cells) if cells.dtype == object else cells
        return cells.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be a full grid of real numbers or booleans, with NaN for missing pixels."
        ) from error


def _check_observed(observed: Any) -> Array:
    image = _as_pixels(observed, "observed")
    if image.ndim != 2 or min(image.shape) < SHORTEST_SIDE:
        remedy = "Reshape a flat image; use 'points' for coordinates and 'series' for a transect."
        raise ValueError(
            f"statistics='image' needs one grid of at least {SHORTEST_SIDE} × {SHORTEST_SIDE} "
            f"pixels; observed has the shape {image.shape}. "
            + ("Take one channel or slice, or their mean." if image.ndim > 2 else remedy)
        )
    if np.isinf(image).any():
        row, column = np.argwhere(np.isinf(image))[0]
        raise ValueError(f"observed is infinite in row {row}, column {column}; use NaN if missing.")
    if np.isnan(image).all():
        raise ValueError("observed has only missing pixels; check its mask.")
    return image


def _quarters(image: Array, step: int) -> tuple[Array, Array, Array, Array]:
    return image[:-step, :-step], image[:-step, step:], image[step:, :-step], image[step:, step:]


def _pooled(image: Array, step: int) -> Array:
    a, b, c, d = (quarter[::step, ::step] for quarter in _quarters(image, step))
    return a + b + c + d


def _blocks(z: Array, n_scales: int) -> Iterator[tuple[Array, ...]]:
    """For each scale, the means of four adjacent blocks, wherever none is wholly missing."""
    present = ~np.isnan(z)
    sums, counts = np.where(present, z, 0), present.astype(float)
    for scale in range(n_scales):
        # Blocks that overlap by half lose little, and the work falls fourfold with each scale.
        step = 2 if scale else 1
        yield _quarters(z, step)
        sums, counts = _pooled(sums, step), _pooled(counts, step)
        z = sums / np.where(counts > 0, counts, np.nan)


def _moments(z: Array, n_scales: int) -> Array:
    """A row for each scale, with the means behind the features in TEXTURE."""
    rows = []
    for quarters in _blocks(z, n_scales):
        height, width = quarters[0].shape
        step = max(BLOCK // max(width, 1), 1)
        strips = ([x[i : i + step] for x in quarters] for i in range(0, height or 1, step))
        n, *sums = np.sum([_sums(*strip) for strip in strips], axis=0)
        m, e, ss, m_ss, m_e, *others = np.array(sums) / max(n, 1)
        rows.append([e, ss, m * ss - m_ss, m_e - m * e, *others])  # with m less its mean
    return np.array(rows)


def _sums(a: Array, b: Array, c: Array, d: Array) -> list[float]:
    """Of 1, m, e, s², m s², m e, √e, v² − h² and h v, over the blocks that are whole."""
    top, bottom, upper, lower = a + b, c + d, a - b, c - d
    m, h, v, s = (x.ravel() for x in (top + bottom, upper + lower, top - bottom, upper - lower))
    if not (whole := ~np.isnan(m)).all():
        m, h, v, s = m[whole], h[whole], v[whole], s[whole]
    m, ss = m / 4, s * s
    e = h * h + v * v + 2 * ss
    return [
        len(m),
        m.sum(),
        e.sum(),
        ss.sum(),
        m @ ss,
        m @ e,
        np.sqrt(e).sum(),
        v @ v - h @ h,
        h @ v,
    ]


def _texture(moments: Array, floors: Array) -> Array:
    """Logarithms of the sizes, and the rest relative to them: these are nearer to normal."""
    contrast, corners = moments.T[:2] + floors
    divisors = np.array([corners, contrast, np.sqrt(contrast), contrast, contrast])
    return np.column_stack([np.log(contrast), np.log(corners), moments[:, 2:] / divisors.T])
