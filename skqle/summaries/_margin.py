"""The distribution of one column: its normal scores, and the statistics of its shape."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, special

from .._base.typing import Array
from ._table import TINY

ROUNDING = 0.05  # of a hinge's corner, squared; a smooth hinge is closer to a smooth score
KNOTS = np.array([0, -0.6, 0.6, -0.3, 0.3, -1, 1, -0.8, 0.8, -0.15, 0.15, -0.45, 0.45])
HINGE_RANKS = 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7
ROWS_FOR_KNOTS = 100, 400, 700, 900  # past each, two more of the knots are used
BEYOND_KNOTS = 10  # values outside the outermost knots; fewer would give skewed statistics
MOST_LEVELS = 12  # that get a share of their own, in a column of categories or of few values
MOST_ATOMS = 3
FEWEST_TIES = 5
N_TABULATED = 65  # points of the smooth map to normal scores
BLOCK = 2**15  # values that are worked on at once, so that intermediate arrays stay small
SHARP = 3.0  # at a sharp edge, values lie at most this much farther apart than usual; normal: 6


@dataclass(frozen=True)
class Scores:
    """A smooth rising map under which the observed values are about standard normal.

    Beyond them it goes on as a logarithm. Statistics that went flat there would blind the search.
    """

    centre: float
    scale: float
    places: Array  # of asinh((x − centre) / scale)
    scores: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        ordered, n = np.sort(values), len(values)
        reach = special.ndtri(1 - min(3 / n, 0.2))
        wanted = np.linspace(-reach, reach, int(np.clip(np.log2(n) - 2, 3, 9)))
        knots = np.unique(np.quantile(ordered, special.ndtr(wanted), method="nearest"))
        knots = knots if len(knots) > 1 else np.unique(ordered[[0, -1]])
        # Tied values get the middle of their ranks.
        ranks = (np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")) / 2
        scores = special.ndtri(ranks / n)
        centre, scale = _straightest(ordered, knots, scores)
        curve = interpolate.PchipInterpolator(
            places := np.arcsinh((knots - centre) / scale), scores
        )
        table = np.linspace(places[0], places[-1], N_TABULATED)
        return cls(centre, scale, table, curve(table))

    def __call__(self, values: Array) -> Array:
        if values.size > BLOCK:
            return np.concatenate([self(x) for x in _in_blocks(values.ravel())]).reshape(
                values.shape
            )
        places = np.arcsinh((values - self.centre) / self.scale)
        inner = np.clip(places, self.places[0], self.places[-1])
        slope = (self.scores[-1] - self.scores[0]) / (self.places[-1] - self.places[0])
        beyond = 2 * np.arcsinh(slope / 2 * (places - inner))
        return np.interp(inner, self.places, self.scores) + beyond


def _straightest(ordered: Array, knots: Array, scores: Array) -> tuple[float, float]:
    """The centre and scale of the asinh under which the scores are nearest to a line."""
    middle, width = float(np.median(knots)), float(np.ptp(knots))
    options = [(middle, width * share) for share in (3, 0.3, 0.1, 0.03, 0.01)]
    if ordered[0] >= 0:
        least = float(ordered[ordered > 0][0])
        options += [(0.0, max(scale, TINY)) for scale in (least, np.sqrt(least * width))]
    if len(knots) < 3:
        return options[0]
    return max(options, key=lambda o: np.corrcoef(np.arcsinh((knots - o[0]) / o[1]), scores)[0, 1])


@dataclass(frozen=True)
class Margin:
    """Statistics of one column. Their span nearly holds the score of any smooth density.

    They are the means of the normal scores z and of hinges √((z − k)² + c), the shares of values
    that are often repeated, and the extremes at which the data stop short.
    """

    scores: Scores | None  # None for categories, and for few values
    knots: Array
    atoms: Array
    edges: tuple[int, ...]  # 0 for the minimum, 1 for the maximum
    has_gaps: bool
    ranks: dict[str, float]

    @classmethod
    def of(cls, column: Array, name: str, levels: list | None = None) -> Self:
        values = column[~np.isnan(column)]
        distinct, counts = np.unique(values, return_counts=True)
        common = np.argsort(-counts, kind="stable")
        scores, knots, ranks = None, np.empty(0), {}
        edges: tuple[int, ...] = ()
        if levels is not None or len(distinct) < 2:
            # The commonest follows from the others.
            atoms = distinct[common[len(distinct) > 1 : MOST_LEVELS]]
            atom_ranks = 0.4 * np.arange(len(atoms))
        else:
            scores = Scores.of(values)
            knots = _knots(scores(values))
            ranks[f"{name}: location"] = 0.0
            places = np.interp(knots, scores(distinct), distinct)
            ranks |= {
                f"{name}: spread about {p}": r for p, r in zip(_distinct(places), HINGE_RANKS)
            }
            atoms = _atoms(distinct, counts, len(knots))
            atom_ranks = 1.5 + np.arange(len(atoms))
            edges = _sharp_edges(np.sort(values))
        shown = _distinct(atoms) if levels is None else [levels[int(a)] for a in atoms]
        if len(set(map(str, shown))) < len(shown):  # as 1 and "1"
            shown = [repr(label) for label in shown]
        ranks |= {f"{name}: share of {label}": rank for label, rank in zip(shown, atom_ranks)}
        ranks |= {f"{name}: {('minimum', 'maximum')[edge]}": 1.5 for edge in edges}
        if has_gaps := len(values) < len(column):
            ranks[f"{name}: share missing"] = 1.5
        return cls(scores, knots, atoms, edges, has_gaps, ranks)

    @property
    def irregular(self) -> list[str]:
        """The names of the shares and extremes, which no smooth statistic can replace."""
        return list(self.ranks)[(self.scores is not None) + len(self.knots) :]

    def standardise(self, column: Array) -> Array:
        """Normal scores, or the first atom's indicator; zero where a value is missing."""
        values = (column == self.atoms[0]) * 2.0 if self.scores is None else self.scores(column)
        return np.where(np.isnan(column), 0, values)

    def statistics(self, column: Array, z: Array) -> Array:
        """In the order of `ranks`; z is the standardised column."""
        present = ~np.isnan(column)
        n = np.count_nonzero(present)
        if n < len(column):
            z = z[present]
        found = []
        if self.scores is not None:
            found += [[z.sum()], sum(_hinges(x, self.knots) for x in _in_blocks(z))]
        found.append((column == self.atoms[:, None]).sum(axis=1))
        means = np.concatenate(found) / max(n, 1)
        extremes = [(np.min, np.max)[edge](z) if n else 0.0 for edge in self.edges]
        return np.concatenate([means, extremes, [1 - n / max(len(column), 1)] * self.has_gaps])


def _in_blocks(values: Array) -> list[Array]:
    return [values[i : i + BLOCK] for i in range(0, len(values) or 1, BLOCK)]


def _hinges(z: Array, knots: Array) -> Array:
    return np.sqrt((z - knots[:, None]) ** 2 + ROUNDING).sum(axis=1)


def _knots(z: Array) -> Array:
    """From the middle outwards, each between values that no earlier one separates."""
    reach = special.ndtri(1 - np.clip(BEYOND_KNOTS / len(z), 0.005, 0.25))
    wanted = reach * KNOTS[: 5 + 2 * np.searchsorted(ROWS_FOR_KNOTS, len(z))]
    distinct = np.unique(z)
    if len(distinct) < len(z) / 2:  # ties: a hinge at an end would only repeat z
        inner = distinct[1:-1]
        if not len(inner):
            return inner
        wanted = inner[[np.abs(inner - knot).argmin() for knot in wanted]]
    first = np.unique(np.searchsorted(distinct, wanted), return_index=True)[1]
    return wanted[np.sort(first)]


def _atoms(distinct: Array, counts: Array, n_knots: int) -> Array:
    """Values that are repeated far more often than their neighbours, as zeros may be."""
    padded = np.pad(counts, 1)
    stands_out = (counts >= FEWEST_TIES) & (counts > 2 * np.maximum(padded[:-2], padded[2:]))
    stands_out[0] |= counts[0] >= FEWEST_TIES and distinct[0] == 0
    chosen = np.flatnonzero(stands_out)[np.argsort(-counts[stands_out], kind="stable")]
    # Beyond that number, the shares would follow from the other statistics.
    return distinct[chosen[: np.clip(len(distinct) - 2 - n_knots, 0, MOST_ATOMS)]]


def _sharp_edges(ordered: Array) -> tuple[int, ...]:
    """The ends at which the density drops to nothing, other than at zero."""
    k = max(len(ordered) // 20, FEWEST_TIES)
    if len(ordered) < 8 * k:
        return ()
    usual = np.median(ordered[k:] - ordered[:-k])
    ends = ordered[: k + 1], ordered[::-1][: k + 1]
    return tuple(
        edge
        for edge, end in enumerate(ends)
        if end[0] != end[1] and np.ptp(end) < min(SHARP * usual, abs(end[0]))
    )


def _distinct(numbers: Array) -> list[str]:
    """With three digits, or as many as it takes to tell them apart."""
    for digits in range(3, 18):
        if len(set(texts := [f"{number:.{digits}g}" for number in numbers])) == len(texts):
            break
    return texts
