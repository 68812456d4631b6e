"""Working models of how rows go together, fitted to simulated residuals z of shape (runs, n)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ..._base.linalg import map_eigenvalues
from ..._base.typing import Array

N_SWEEPS = 12  # of the fit of the variances; a rough working model loses little
MOST_CELLS = 3e5  # of the runs that it is fitted to
LEAST_NOISE = 1e-5  # share of a row's variance that is its own
MOST_COMPARED = 3000  # rows; of more, only neighbours in the table are
CHANCE = 5.0  # standard errors of a correlation


class RandomEffects:
    """Σ = D + Σₖ Zₖ Ψₖ Zₖ′, where Zₖ holds the `effects` (e, n) within each group of grouping k.

    Each sweep scales D and Ψ so that Σ⁻¹z and Zₖ′Σ⁻¹z are as large in draws from Σ as in the runs.
    Groups share Ψ, so it is precise however large they are, and they may be nested or crossed.
    """

    def __init__(self, z: Array, effects: Array, groupings: list[Array]) -> None:
        (e, n), z = effects.shape, z[: max(int(MOST_CELLS // z.shape[1]), 200)]
        self._effects, self._groupings = effects, groupings
        self.noise, self._roots = (
            np.full(n, 0.5),
            [np.eye(e) * np.sqrt(0.5 / e / len(groupings))] * len(groupings),
        )
        rng = np.random.default_rng(0)  # the draws are nodes, which no result should vary with
        own, shared = (
            rng.standard_normal(z.shape),
            rng.standard_normal((self._design.shape[1], len(z))),
        )
        for _ in range(N_SWEEPS):
            real, model = (
                self.solve(z)[0],
                self.solve(own * np.sqrt(self.noise) + (self._design @ shared).T)[0],
            )
            self.noise = (self.noise * np.mean(real**2, 0) / np.mean(model**2, 0)).clip(
                LEAST_NOISE, 2
            )
            self._roots = [
                _transport(self._spread(model, groups), self._spread(real, groups)) @ root
                for groups, root in zip(groupings, self._roots)
            ]
            del self._design, self._solver
        # Principal axes, so that the first few effects of each grouping are those that matter.
        self._roots = [
            root @ np.linalg.eigh(np.einsum("nge,ngf->ef", u, u))[1][:, ::-1]
            for root, u in zip(self._roots, self.solve(z)[1])
        ]
        del self._design, self._solver

    def solve(self, z: Array) -> tuple[Array, list[Array]]:
        """Σ⁻¹z by Woodbury's identity, and each grouping's predicted effects (runs, groups, e)."""
        effects = self._solver.solve(self._design.T @ (z / self.noise).T)
        ends = np.cumsum([(groups.max() + 1) * len(self._effects) for groups in self._groupings])
        parts = [
            u.reshape(len(z), -1, len(self._effects))
            for u in np.split(effects.T, ends[:-1], axis=1)
        ]
        return (z - (self._design @ effects).T) / self.noise, parts

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k != "_solver"}

    def _spread(self, solved: Array, groups: Array) -> Array:
        sums = (solved @ _within(self._effects, groups)).reshape(-1, len(self._effects))
        return np.asarray(sums.T @ sums / len(sums))

    @cached_property
    def _design(self) -> Any:
        parts = [
            _within(root.T @ self._effects, g) for root, g in zip(self._roots, self._groupings)
        ]
        return sparse.hstack(parts, format="csr")

    @cached_property
    def _solver(self) -> Any:
        gram = self._design.T @ sparse.diags_array(1 / self.noise) @ self._design
        matrix = (gram + sparse.eye_array(gram.shape[0])).tocsc()
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)


def _within(effects: Array, groups: Array) -> Any:
    """(n, groups × e)."""
    e, n = effects.shape
    places = np.tile(np.arange(n), e), (e * groups + np.arange(e)[:, None]).ravel()
    return sparse.csr_array((effects.ravel(), places), shape=(n, e * (groups.max() + 1)))


def _transport(old: Array, new: Array) -> Array:
    """The symmetric T with T old T = new."""
    ridge = 1e-8 * np.trace(old) * np.eye(len(old))
    root = map_eigenvalues(old + ridge, np.sqrt)
    middle = map_eigenvalues(root @ (new + ridge) @ root, lambda x: np.sqrt(x.clip(0)))
    return np.linalg.solve(root, np.linalg.solve(root, middle).T)


def nearest_rows(z: Array) -> tuple[Array, Array]:
    """For each row, the row that it follows and their correlation, which is 0 if there is none.

    The tree of the strongest correlations (Chow and Liu 1968) is exact for a Markov series, at any
    times and in any order of the rows.
    """
    n_runs, n = z.shape
    parents = np.maximum(np.arange(n) - 1, 0)
    if n <= MOST_COMPARED:
        tree = csgraph.minimum_spanning_tree(2 - np.abs(z.T @ z) / n_runs)
        parents = csgraph.breadth_first_order(tree, 0, directed=False)[1].clip(0)
    rho = np.mean(z * z[:, parents], axis=0) * (parents != np.arange(n))
    return parents, np.where(np.abs(rho) > CHANCE / np.sqrt(n_runs), rho.clip(-0.999, 0.999), 0)
