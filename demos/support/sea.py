"""Meshes of the sea for the tsunami demo, and the exact answer to its inverse problem."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import tri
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

    def coarser(self) -> "Sea":
        """Keep nodes of which no two are neighbours, the boundary's first, and join them anew."""
        whole = tri.Triangulation(*self.points.T, self.triangles)
        edges = np.vstack([whole.edges, whole.edges[:, ::-1]]).T
        neighbours = sparse.csr_array((np.ones(edges.shape[1]), edges))
        outer = np.zeros(len(self.points), dtype=bool)
        outer[whole.triangles[whole.neighbors < 0]] = True
        kept = self.is_open.copy()
        for node in np.argsort(~outer, kind="stable"):
            near = neighbours.indices[neighbours.indptr[node] : neighbours.indptr[node + 1]]
            kept[node] |= not kept[near].any()
        points = self.points[kept]
        triangles = spatial.Delaunay(points).simplices
        corners = points[triangles]
        sides = corners[:, 1:] - corners[:, :1]
        flat = np.abs(np.linalg.det(sides)) < 1e-3 * np.sum(sides**2, axis=(1, 2))
        at_sea = whole.get_trifinder()(*corners.mean(axis=1).T) >= 0
        used, triangles = np.unique(triangles[at_sea & ~flat], return_inverse=True)
        own = (values[kept][used] for values in (self.depth, self.is_open))
        return Sea(points[used], triangles.reshape(-1, 3), *own)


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
