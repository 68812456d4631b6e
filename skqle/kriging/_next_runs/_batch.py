"""The runs made so far, and those being chosen to follow them."""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree, distance

from ..._base.typing import Array
from .._core import Output
from .._domain import Domain

N_CANDIDATES = 1024  # their joint covariance takes 8 MB
SAME_RUN = 1e-3  # points that are nearer, as a share of the bounds, count as one
LEAST_NOISE = 1e-6  # as a share of y's variance; less is rounding


class Batch:
    """The runs made, and the places in the unit cube that have been `chosen` to follow them."""

    def __init__(self, process: Output, domain: Domain) -> None:
        runs = domain.runs(process.inputs)
        self.process, self.domain, self.runs = process, domain, runs
        self.inside = np.all((runs >= domain.low) & (runs <= domain.high), axis=1)
        self.chosen = np.empty((0, runs.shape[1]))
        widths = np.where(domain.free, domain.high - domain.low, np.ptp(runs, axis=0))
        for j, allowed in domain.levels.items():
            if len(allowed) > 1:  # however close, two levels are two runs
                widths[j] = np.diff(allowed).min()
        self._widths = np.where(widths > 0, widths, 1)
        self._tree = KDTree(runs / self._widths, balanced_tree=False)
        self._noisy = process.noise().mean() > LEAST_NOISE * process.y.var()
        # A fitted nugget may be detail that is still unresolved. Only replicates prove noise.
        self.repeats = self._noisy and process.inputs.site.max() + 1 < len(runs)

    def points(self, unit: Array) -> Array:
        return self.domain.points(unit, self.process.inputs)

    def is_wasted(self, unit: Array) -> Array:
        """Whether a run at each place would only repeat a known value."""
        if self.repeats:
            return np.zeros(len(unit), dtype=bool)
        new, chosen = (self.domain.codes(u) / self._widths for u in (unit, self.chosen))
        gap = min(SAME_RUN, 0.1 / (len(self.runs) + len(chosen)))  # dense runs must leave room
        to_runs = self._tree.query(new, distance_upper_bound=gap)[0]
        return np.column_stack([to_runs, distance.cdist(new, chosen)]).min(axis=1) < gap

    def add_best(self, unit: Array, scores: Array) -> int:
        allowed = self.domain.allows(unit)
        fresh = np.flatnonzero(allowed & ~self.is_wasted(unit))
        if not len(fresh) and not self._noisy:
            raise ValueError(
                "The bounds hold too few points that have not been run, and the response shows "
                f"no noise. Widen them, or ask for at most {len(self.chosen)}."
            )
        options = fresh if len(fresh) else np.flatnonzero(allowed)
        best = options[scores[options].argmax()]
        self.chosen = np.vstack([self.chosen, unit[best]])
        return int(best)

    def moments(self, points: Array) -> tuple[Array, Array]:
        """The mean, and the variance that will remain when the chosen runs have been made."""
        process, k = self.process, len(self.chosen)
        if not k:
            return process.moments(points)
        chosen, variances = self.points(self.chosen), []
        for part in np.array_split(points, -(-len(points) // 256)):
            joint = process.covariance(np.vstack([chosen, part]))
            inverse = linalg.pinvh(joint[:k, :k] + np.diag(process.noise(chosen)), rtol=1e-10)
            explained = np.sum(joint[k:, :k] @ inverse * joint[k:, :k], axis=1)
            variances.append(joint.diagonal()[k:] - explained)
        return process.mean(points), np.concatenate(variances)
