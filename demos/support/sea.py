"""The sea's mesh for the tsunami demo, and the exact answer to its inverse problem."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import linalg, sparse, spatial
from scipy.sparse.linalg import splu

import dolfinx_enkf as da


@dataclass(frozen=True)
class Sea:
    """A triangular mesh, with the depth at its nodes and the points that lie on the open sea."""

    points: np.ndarray
    triangles: np.ndarray
    depth: np.ndarray
    is_open: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Sea":
        """Read the arrays points, triangles, depth, boundary_edges and boundary_tags."""
        with np.load(path) as file:
            is_open = np.zeros(len(file["points"]), dtype=bool)
            is_open[file["boundary_edges"][file["boundary_tags"] == 100]] = True
            return cls(file["points"], file["triangles"], file["depth"], is_open)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Return the nodes nearest to some DOLFINx coordinates."""
        return spatial.KDTree(self.points).query(x[:2].T)[1]


def sensitivities(
    matrices: tuple, gauges: sparse.csr_array, dt: float, ramp: np.ndarray
) -> np.ndarray:
    """Return the derivative of each reading by the uplift, by step, gauge and node.

    The midpoint rule for ``M w'' + C w' + K w = -ramp(t) B b`` is symmetric. So by reciprocity one
    run for each gauge, with a load there, gives its response to every node.

    Args:
        matrices: ``M``, ``C``, ``K`` and ``B``.
        gauges: The readings of ``w``.
        dt: The step.
        ramp: Its value in the middle of each step.
    """
    M, C, K, B = matrices
    solve = splu(sparse.csc_array(4 / dt**2 * M + 2 / dt * C + K)).solve
    load = gauges.T.toarray()
    w, rate = np.zeros((2, *load.shape))
    responses = []
    for share in ramp:
        middle = solve(M @ (4 / dt**2 * w + 2 / dt * rate) + 2 / dt * (C @ w) - share * load)
        rate = 4 / dt * (middle - w) - rate
        w = 2 * middle - w
        responses.append((B.T @ w).T.astype(np.float32))
    return np.array(responses)


def exact_posterior(
    prior: da.priors.Prior, slopes: np.ndarray, data: np.ndarray, std: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Condition a Gaussian field on linear readings.

    Returns:
        The mean, a factor of the covariance that the data remove, and their log-likelihood.
    """
    G = slopes / std[:, None]
    cross = prior.covariance(np.ascontiguousarray(G.T, dtype=float))
    root = linalg.cholesky(G @ cross + np.eye(len(G)), lower=True)
    factor = linalg.solve_triangular(root, cross.T, lower=True).T
    scores = linalg.solve_triangular(root, data / std, lower=True)
    return factor @ scores, factor, -scores @ scores / 2 - np.log(root.diagonal() * std).sum()
