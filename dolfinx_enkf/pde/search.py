"""Find the one cell that holds each point, whatever the mesh's unit, origin and partition.

DOLFINx's collision tests and pull-backs have absolute tolerances, so only its tree of bounding
boxes is used as it is. Everything else is measured from the point, and against the cell's size.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.tabulate import bounding_box, cell_numbers

_ON_FACET = 1e-8  # the share of a cell by which a point may lie outside it
_ON_SURFACE = 1e-6  # the share of a cell by which a point may miss a surface or a line
_ROUND_OFF = 8 * np.finfo(float).eps  # the relative error of a coordinate
_CONVERGED = 1e-13  # a step in the reference cell that is round-off
_NEWTON_STEPS = 20
_BATCH = 8192  # points whose candidate cells are held at once
_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Found:
    """The points that belong to this rank's own cells.

    Attributes:
        numbers: Which points these are.
        cells: Their cells.
        missing: The points that belong to no rank. It is the same on every rank.
    """

    numbers: Indices
    cells: Indices
    missing: Indices


class Search:
    """Searches the cells of a mesh. Of several that suit, the first in the input mesh is taken.

    Points have three coordinates. Building a search and :meth:`find` are collective.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._dimension = mesh.topology.dim
        self._count = mesh.topology.index_map(self._dimension).size_local
        self._numbers = cell_numbers(mesh)
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: self._count]]
        self._sizes = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        self._largest = mesh.comm.allreduce(self._sizes.max(initial=0.0), MPI.MAX)
        self._round_off = _ROUND_OFF * np.abs(bounding_box(mesh)).max(axis=0)
        self._slack = _ON_SURFACE * self._largest + self._round_off.max()
        self._bulge = mesh.comm.allreduce(_bulge(self._element, nodes), MPI.MAX)

    def find(self, points: Array, reach: float = 0.0) -> Found:
        """Give each point to one cell of one rank.

        Args:
            points: The points, which are the same on every rank.
            reach: A point outside the mesh goes to the nearest cell, if that is no further away
                than this share of the largest cell's size.
        """
        cells = np.full(len(points), -1, dtype=np.int32)
        for which, candidates in self._candidates(points, self._slack):
            inside = self._holds(candidates, points[which])
            self._keep_first(cells, which[inside], candidates[inside])
        first = self._first_anywhere(cells)
        if reach and (outside := np.flatnonzero(first == _NOWHERE)).size:
            cells[outside] = self._nearest(points[outside], reach * self._largest)
            first = self._first_anywhere(cells)
        here = np.flatnonzero(cells >= 0)
        mine = here[self._numbers[cells[here]] == first[here]]
        return Found(mine, cells[mine], np.flatnonzero(first == _NOWHERE))

    def reference(self, cells: Indices, points: Array) -> Array:
        """Return each point's coordinates in the reference cell of the cell that it was given."""
        parts = blocks.batches(len(cells), _BATCH)
        pieces = [self._pull_back(cells[part], points[part])[0] for part in parts]
        return np.vstack([np.empty((0, self._dimension)), *pieces])

    def _candidates(self, points: Array, padding: float) -> Iterator[tuple[Indices, Indices]]:
        """Yield batches of pairs: a point's number, and a cell whose padded box holds it."""
        if not self._count:
            return
        own = np.arange(self._count, dtype=np.int32)
        padding += self._bulge
        tree = geometry.bb_tree(self._mesh, self._dimension, entities=own, padding=padding)
        for part in blocks.batches(len(points), _BATCH):
            near = geometry.compute_collisions_points(tree, np.ascontiguousarray(points[part]))
            if len(near.array):
                which = np.repeat(np.arange(part.start, part.stop), np.diff(near.offsets))
                yield which, near.array.copy()

    def _keep_first(self, cells: Indices, which: Indices, candidates: Indices) -> None:
        order = np.argsort(self._numbers[candidates])
        points, first = np.unique(which[order], return_index=True)
        cells[points] = candidates[order[first]]

    def _first_anywhere(self, cells: Indices) -> Indices:
        first = np.full(len(cells), _NOWHERE)
        first[cells >= 0] = self._numbers[cells[cells >= 0]]
        self._mesh.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        return first

    def _holds(self, cells: Indices, points: Array) -> np.ndarray:
        reference, gaps, inverses = self._pull_back(cells, points)
        normals, offsets = _facets(self._mesh.basix_cell())
        blur = np.abs(normals @ inverses) @ self._round_off[: inverses.shape[2]]
        within = (reference @ normals.T - offsets <= _ON_FACET + blur).all(axis=1)
        return np.asarray(
            within & (gaps <= _ON_SURFACE * self._sizes[cells] + self._round_off.max())
        )

    def _nearest(self, points: Array, reach: float) -> Indices:
        """Return this rank's first cell that is as near as any rank's, or -1 if it has none."""
        which, near = np.hstack([np.empty((2, 0), np.int64), *self._candidates(points, reach)])
        sizes = self._sizes[near]
        origin = np.zeros((1, 3))
        shapes = (self._nodes(near) - points[which, None]) / sizes[:, None, None]
        gaps = np.reshape([geometry.compute_distance_gjk(x, origin) for x in shapes], (-1, 3))
        distances = sizes * np.linalg.norm(gaps, axis=1)
        least = np.full(len(points), reach)
        np.minimum.at(least, which, distances)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        tied = distances <= least[which] + _ON_SURFACE * sizes + self._round_off.max()
        cells = np.full(len(points), -1, dtype=np.int32)
        self._keep_first(cells, which[tied], near[tied])
        return cells

    def _nodes(self, cells: Indices) -> Array:
        return np.asarray(self._mesh.geometry.x[self._mesh.geometry.dofmaps[0][cells]])

    def _pull_back(self, cells: Indices, points: Array) -> tuple[Array, Array, Array]:
        """Invert the cells' maps by the Gauss-Newton method, from their middles.

        Returns the reference coordinates, how far their images lie from the points, and the
        inverse Jacobians. The iterate that came nearest counts, since the map of a curved cell
        need have no inverse outside it.
        """
        nodes = self._nodes(cells) - points[:, None]  # this keeps digits far from the origin
        middle = basix.geometry(self._mesh.basix_cell()).mean(axis=0)
        size = self._mesh.geometry.dim
        best = np.tile(middle, (len(cells), 1))
        gaps = np.full(len(cells), np.inf)
        inverses = np.zeros((len(cells), self._dimension, size))
        active = np.arange(len(cells))
        trial = best.copy()
        for _ in range(_NEWTON_STEPS):
            table = self._element.tabulate(1, trial)[..., 0].transpose(1, 0, 2) @ nodes[active]
            inverse = _left_inverses(table[:, 1:, :size].transpose(0, 2, 1))
            steps = np.einsum("pij,pj->pi", inverse, table[:, 0, :size])
            if self._affine:
                misses = table[:, 0] - np.einsum("pi,pij->pj", steps, table[:, 1:])
                return trial - steps, np.linalg.norm(misses, axis=1), inverse
            misses = np.linalg.norm(table[:, 0], axis=1)
            nearer = misses < gaps[active]
            for kept, new in ((best, trial), (gaps, misses), (inverses, inverse)):
                kept[active[nearer]] = new[nearer]
            moved = np.clip(trial - steps, -1.0, 2.0)
            going = np.abs(moved - trial).max(axis=1) > _CONVERGED
            active, trial = active[going], moved[going]
            if not len(active):
                break
        return best, gaps, inverses


def blur(mesh: Mesh) -> float:
    """Return the share of the smallest cell within which two points are one. It is collective."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    corners = nodes[:, : len(basix.geometry(mesh.basix_cell()))]
    edges = np.array(basix.topology(mesh.basix_cell())[1]).T
    lengths = np.linalg.norm(corners[:, edges[0]] - corners[:, edges[1]], axis=2)
    shortest = mesh.comm.allreduce(lengths.min(initial=np.inf), MPI.MIN)
    return float(_ON_FACET + _ROUND_OFF * np.abs(bounding_box(mesh)).max() / shortest)


def _left_inverses(jacobians: Array) -> Array:
    """Return the pseudo-inverse of each Jacobian, or zero for one that is singular."""
    if jacobians.shape[1] > jacobians.shape[2]:
        transposed = jacobians.transpose(0, 2, 1)
        return _left_inverses(transposed @ jacobians) @ transposed
    regular = np.abs(np.linalg.det(jacobians)) > 0
    inverses = np.zeros(jacobians.shape)
    inverses[regular] = np.linalg.inv(jacobians[regular])
    return inverses


def _facets(cell: basix.CellType) -> tuple[Array, Array]:
    """Return the normals and offsets of the reference cell, where ``normals @ X <= offsets``."""
    corners = basix.geometry(cell)
    if cell == basix.CellType.interval:
        normals = np.array([[-1.0], [1.0]])
    else:
        normals = basix.cell.facet_outward_normals(cell)
    return normals, (corners @ normals.T).max(axis=0)


def _bulge(element: basix.finite_element.FiniteElement, nodes: Array) -> float:
    """Return a bound on how far any curved cell reaches beyond the bounding box of its nodes.

    The box holds the straight cell with the same corners. The curved one departs from that by at
    most the largest departure of a node, times the element's Lebesgue constant.
    """
    if element.degree == 1:
        return 0.0
    cell = element.cell_type
    straight = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, element.points)
    departures = nodes - straight[0, :, :, 0] @ nodes[:, : straight.shape[2]]
    lattice = basix.create_lattice(cell, 4 * element.degree, basix.LatticeType.equispaced, True)
    lebesgue = np.abs(element.tabulate(0, lattice)[0, :, :, 0]).sum(axis=1).max()
    return float(lebesgue * np.abs(departures).max(initial=0.0))
