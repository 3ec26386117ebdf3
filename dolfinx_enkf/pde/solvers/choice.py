"""Choose between one Jacobian for a block and one for each member, by counting their work.

How much the members differ shows in how many iterations the shared Jacobian needs. Costs are
nanoseconds, as in :mod:`method`.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from scipy import sparse

from dolfinx_enkf.parallel import Array
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.kernels.entries import Entries
from dolfinx_enkf.pde.solvers.gathered import Gathered
from dolfinx_enkf.pde.solvers.linear import BlockSolve
from dolfinx_enkf.pde.solvers.method import SOLVES, Own
from dolfinx_enkf.pde.solvers.progress import Progress
from dolfinx_enkf.pde.solvers.system import Unknowns

_PYTHON = 200e3  # of one iteration
_ENTRY = 0.7  # the residual and the norms, for an entry of a member's matrix
_ASSEMBLY = 2  # iterations that cost as much as a step's share of assembling the members' own
_NEWTON = 3e6, 5e3  # a member's own Newton solve: in all, and for a row
_FEW_ITERATIONS = 5  # with which a Jacobian is never worth replacing
_PERIOD = 64  # solves after which the choice is made again. That doubles while it stays the same
_LONGEST_PERIOD = 1024
_MOST_ENTRIES = 2**27  # of all members' factors at once, and of the solvers kept between steps


class OwnJacobians:
    """Solves with a Jacobian for each member. It is called as a :class:`BlockSolve` is."""

    def __init__(
        self,
        way: Own,
        gathered: Gathered,
        entries: Callable[[slice], Array],
        count: int,
        single: bool,
    ) -> None:
        self._gathered = gathered
        whole, share = gathered.entries(entries, count)
        self._solver = gathered.agreed(lambda: way.make(whole, share, single))
        self.rough = single
        self.keeps_input = gathered.comm.size == 1
        self.description = self._solver.description
        self.size = gathered.comm.allreduce(self._solver.size, MPI.MAX)

    def __call__(
        self,
        block: Array,
        out: Array | None = None,
        count: int | None = None,
        enough: Array | None = None,
    ) -> Array:
        """Return each member's solution for its column of a padded block."""
        return self._gathered.solve(self._solver, block, out, count, enough)


@dataclass
class Kept:
    """A block's own Jacobians, from one step to the next, and their last contraction."""

    jacobians: OwnJacobians | None = None
    rate: float = 1.0

    def review(self, progress: Progress) -> None:
        """Note how a solve with them went, and drop them if it was slow."""
        self.rate = progress.next_rate(self.rate)
        if progress.iterations > _FEW_ITERATIONS:
            self.jacobians = None


class Choice:
    """Watches the shared iteration, and turns to the members' own Jacobians while that pays.

    Its calls are collective.

    Args:
        unknowns: What is solved for.

    Attributes:
        entries: The local entries of the members' own Jacobians, once there is a way to solve them.
    """

    entries: Entries
    _gathered: Gathered

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._comm = unknowns.halo.comm
        self._way: Own | None = None
        self._period = self._age = _PERIOD
        self._left = -_PERIOD
        self._columns = 0
        self._alive: weakref.WeakSet[OwnJacobians] = weakref.WeakSet()

    def own(self, columns: int) -> bool:
        """Count a solve, and tell whether it is to use the members' own Jacobians."""
        if columns > self._columns:  # a choice for a narrow block says little of a wider one
            self._left = -_PERIOD
        self._age += 1
        self._left -= 1
        return self._left >= 0 and self._fits(columns)

    def beats(
        self,
        matrix: sparse.csr_array,
        inverse: BlockSolve,
        columns: int,
        iterations: int,
        failures: int = 0,
    ) -> bool:
        """Tell whether the members' own Jacobians beat a shared one, and turn to them if so.

        Args:
            matrix: The shared Jacobian.
            inverse: Its solver.
            columns: The block's width.
            iterations: How many it has taken so far.
            failures: How many members it left.
        """
        if inverse.work is None or (iterations <= _FEW_ITERATIONS and not failures):
            return False
        rows, entries, solve = inverse.work
        common = _PYTHON / columns + _ENTRY * entries
        spent = (iterations - SOLVES - _ASSEMBLY) * common + iterations * solve
        spent += failures * (_NEWTON[0] + _NEWTON[1] * rows) / columns
        if spent <= (self._way.cost if self._way else self._unknowns.method.least_own_cost):
            return False
        if self._age >= _PERIOD:  # an old pattern tells the cost, but may lack entries by now
            self._find_way(matrix)
        if self._way is None or spent <= self._way.cost or not self._fits(columns):
            return False
        self._columns = columns
        again = -_PERIOD < self._left < 0
        self._left = self._period = min(2 * self._period, _LONGEST_PERIOD) if again else _PERIOD
        return True

    def jacobians(
        self, entries: Callable[[slice], Array], count: int, kept: Kept, *, single: bool
    ) -> OwnJacobians:
        """Return a solver, given some members' entries. Keep it if there is room."""
        assert self._way is not None
        single &= self._way.factors > 0
        made = OwnJacobians(self._way, self._gathered, entries, count, single)
        others = self._comm.allreduce(sum(one.size for one in self._alive), MPI.MAX)
        if not others or made.size + others <= _MOST_ENTRIES:
            self._alive.add(made)
            kept.jacobians = made
        return made

    def give_up(self) -> None:
        """Note that the members' own Jacobians did not serve either."""
        self._left = self._age = 0
        self._way = None

    def _fits(self, columns: int) -> bool:
        return self._way is not None and self._way.factors * columns <= _MOST_ENTRIES

    def _find_way(self, matrix: sparse.csr_array) -> None:
        unknowns, comm = self._unknowns, self._comm
        matrix = blocks.scaled(matrix, unknowns.free, unknowns.free)
        matrix.sort_indices()
        self._age, self._way = 0, None
        gathered = Gathered(matrix, unknowns.halo, unknowns.free, unknowns.field_of_row)
        way = gathered.agreed(lambda: unknowns.method.own(*gathered.whole))
        # Ranks with different processors could count differently.
        cost, factors = map(max, zip(*comm.allgather(way[1:]), strict=True))
        self._way = way._replace(cost=cost, factors=factors)
        self._gathered = gathered
        self.entries = Entries(matrix)
