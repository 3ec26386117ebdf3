"""Choose between a factorisation and multigrid for a matrix on one rank, by counting their work.

Costs are nanoseconds for one member's step, on a recent core. They need be right only to a factor
of two, and no clock is read, so a run always makes the same choices.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_enkf.parallel import Array, Indices
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.jit import NoFastPath
from dolfinx_enkf.pde.solvers.lu import BlockLU, dissection
from dolfinx_enkf.pde.solvers.multigrid import EXACT, ROUGH, Hierarchy, Multigrid
from dolfinx_enkf.pde.solvers.own import OwnLU, Pattern

SOLVES = 3  # in a step, if the Jacobian is good
_SHARED_ENTRY = 0.1  # an entry of the factors, in a member's solve
_OWN_ENTRY = 0.7  # the same from memory, since no other member uses it
_PRODUCT = 0.2  # a multiplication in a member's factorisation, or in its multigrid cycle
_SUPERLU = 0.7  # a multiplication in the shared factorisation
_OWN_STEPS = 3  # that a member's own Jacobian serves
_SHARED_STEPS = 500  # of single members, that the shared one serves
_GAMG = 600.0  # finding the interpolations, for an entry of the matrix
_BEST_CYCLES = 30  # a multigrid solve makes at least so many products with the matrix
_SMALL = 1e6  # a step that is this cheap by factors is not worth compiling multigrid for

type OwnInverse = OwnLU | Multigrid


class Own(NamedTuple):
    """A way to solve with each member's own matrix.

    Attributes:
        make: Returns the solver, given a function for a padded block of some members' entries,
            their number, and whether single precision is enough for factors. It may raise
            ``LinAlgError``.
        cost: Of a step.
        factors: The entries of a member's factors, or zero for multigrid.
    """

    make: Callable[[Callable[[slice], Array], int, bool], OwnInverse]
    cost: float
    factors: int


class Method:
    """Makes solvers for a run of matrices with about the same pattern.

    Multigrid is used where it is counted to be cheaper, and has passed a trial on the matrix. A
    matrix is always zero outside ``free``, and ``fields`` gives the field of each row.

    Args:
        factorise: Whether multigrid is ruled out.
    """

    def __init__(self, *, factorise: bool = False) -> None:
        self._factorise = factorise
        self._lost_to = 0.0  # the cost of the factors that multigrid last failed to beat
        self._order: Indices | None = None
        self._counted = 0  # the entries of the matrix that the order was found for
        self._entries = self._products = 0.0  # of its factors

    def shared(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        fields: Indices,
        *,
        rough: bool,
        refined: bool,
        lu: bool,
    ) -> tuple[BlockLU | Multigrid, float, float] | None:
        """Return a solver, the cost of a member's solve, and its set-up in solves of eight.

        ``rough`` and ``refined`` are those of :class:`BlockSolve`. Unless ``lu`` allows factors,
        there may be no solver.

        Raises:
            numpy.linalg.LinAlgError: If the matrix is singular or not finite.
        """
        self._count(matrix)
        making = _SUPERLU * self._products
        cost = SOLVES * _SHARED_ENTRY * self._entries + making / _SHARED_STEPS
        tolerance = ROUGH if refined else EXACT
        if (hierarchy := self._multigrid(matrix, free, fields, cost, tolerance)) is not None:
            cost = _PRODUCT * hierarchy.products * hierarchy.cycles
            return hierarchy.shared(tolerance), cost, _GAMG * matrix.nnz / (blocks.LANES * cost)
        if not lu:
            return None
        factors = BlockLU(matrix, free, rough=rough, fields=fields, order=self._order)
        return factors, _SHARED_ENTRY * factors.fill * len(free), factors.fill

    @property
    def least_own_cost(self) -> float:
        """The cost of a step that no way from :meth:`own` can beat."""
        return min(self._own_factors_cost, self._least_multigrid_cost)

    def own(self, matrix: sparse.csr_array, free: np.ndarray, fields: Indices) -> Own:
        """Return the best way for members whose matrices have this one's pattern."""
        self._count(matrix)
        cost = self._own_factors_cost
        if (hierarchy := self._multigrid(matrix, free, fields, cost, ROUGH)) is not None:
            cost = SOLVES * _PRODUCT * hierarchy.products * hierarchy.cycles
            return Own(lambda entries, count, _: hierarchy.own(entries, count), cost, 0)
        pattern = functools.cache(functools.partial(Pattern, matrix, free, fields, self._order))
        return Own(lambda *arguments: OwnLU(pattern(), *arguments), cost, int(self._entries))

    @property
    def _own_factors_cost(self) -> float:
        return SOLVES * _OWN_ENTRY * self._entries + _PRODUCT * self._products / _OWN_STEPS

    @property
    def _least_multigrid_cost(self) -> float:
        return max(SOLVES * _PRODUCT * _BEST_CYCLES * self._counted, _SMALL)

    def _multigrid(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        fields: Indices,
        rival: float,
        tolerance: float,
    ) -> Hierarchy | None:
        """Return a hierarchy, if one solves this matrix at less than the cost of a rival's step."""
        if self._factorise or rival < max(self._least_multigrid_cost, 2 * self._lost_to):
            return None
        solves = SOLVES * math.log(ROUGH) / math.log(tolerance)
        try:
            hierarchy = Hierarchy(matrix, free, fields)
            if hierarchy.passes_trial(tolerance, rival / (solves * _PRODUCT * hierarchy.products)):
                return hierarchy
        except (np.linalg.LinAlgError, NoFastPath):
            self._factorise = True
        self._lost_to = rival
        return None

    def _count(self, matrix: sparse.csr_array) -> None:
        """Order the unknowns and count the fill, unless the pattern has hardly grown since."""
        if self._order is not None and matrix.nnz <= 1.02 * self._counted:
            return
        if not np.isfinite(matrix.data).all():
            raise np.linalg.LinAlgError("the matrix holds NaN or infinite entries")
        size = matrix.shape[0]
        graph = blocks.compact(abs(matrix) + abs(matrix.T) + sparse.eye_array(size))
        self._order = order = dissection(graph)
        self._counted = matrix.nnz
        if (library := blocks.kernels()) is not None:
            graph = blocks.compact(graph[order][:, order])
            parents, seen, counts = np.zeros((3, size), dtype=np.int32)
            arrays = graph.indptr, graph.indices, parents, seen, counts
            blocks.call(library.count_fill, size, *arrays)
            self._entries = size + 2 * counts.sum(dtype=float)
            self._products = np.square(counts, dtype=float).sum()
