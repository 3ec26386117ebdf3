"""Choose between one Jacobian for a block and one for each member, by counting their work.

Costs are nanoseconds on a recent core. They need be right only to a factor of two, and no clock is
read, so a run always makes the same choices.
"""

import weakref
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.pde.solvers.own import OwnLU, Pattern
from dolfinx_enkf.pde.solvers.system import Unknowns

_PYTHON = 200e3  # of one iteration
_CALL = 60e3  # of one residual
_ROW = 15.0  # the residual and the norms, for a row of a member
_SHARED_ENTRY = 0.1  # an entry of the factors, in a member's solve
_OWN_ENTRY = 0.7  # the same from memory, since no other member uses it
_PRODUCT = 0.2  # a multiplication in a member's factorisation
_NEWTON = 3e6, 5e3  # a member's own Newton solve: in all, and for a row
_OWN_ITERATIONS = 3
_REUSE = 3  # steps that a block's factors serve
_FEW_ITERATIONS = 5  # with which a shared Jacobian is never beaten
_PERIOD = 64  # solves after which the choice is made again
_MOST_ENTRIES = 2**27  # of all members' factors at once


@dataclass
class Kept:
    """A block's own factors, from one step to the next."""

    factors: OwnLU | None = None


class Choice:
    """Watches the shared iteration, and turns to the members' own Jacobians while that pays.

    Args:
        unknowns: What is solved for.
        possible: Whether the mesh is on one rank, and no linear solver was asked for.
    """

    def __init__(self, unknowns: Unknowns, *, possible: bool) -> None:
        self._unknowns = unknowns
        self._possible = possible and blocks.kernels() is not None and bool(unknowns.free.any())
        self._pattern: Pattern | None = None
        self._age = _PERIOD
        self._left = 0
        self._alive: weakref.WeakSet[OwnLU] = weakref.WeakSet()

    def own(self, columns: int) -> Pattern | None:
        """Return the pattern, if the next solve is to use the members' own Jacobians."""
        self._age += 1
        self._left -= 1
        pattern = self._pattern
        fits = pattern is not None and pattern.entries * columns <= _MOST_ENTRIES
        return pattern if self._left >= 0 and fits else None

    def after_shared(
        self, matrix: sparse.csr_array, fill: float, columns: int, iterations: int, failures: int
    ) -> Pattern | None:
        """Judge a solve with the shared Jacobian. Return the pattern if it was the worse way.

        Args:
            matrix: That Jacobian.
            fill: The entries in a row of its factors.
            columns: The block's width.
            iterations: How many the solve took.
            failures: How many members it left.
        """
        if not self._possible or (iterations <= _FEW_ITERATIONS and not failures):
            return None
        size = len(self._unknowns.free)
        rows = _ROW * size
        shared = iterations * (_PYTHON + columns * (rows + _SHARED_ENTRY * fill * size))
        shared += failures * (_NEWTON[0] + _NEWTON[1] * size)
        own = _OWN_ITERATIONS * (_PYTHON + columns * (rows + _OWN_ENTRY * fill * size))
        if shared <= own:
            return None
        if self._pattern is None and self._age >= _PERIOD:
            self._age = 0
            self._pattern = self._pattern_of(matrix)
        if (pattern := self._pattern) is None or pattern.entries * columns > _MOST_ENTRIES:
            return None
        making = pattern.colours * (_CALL + columns * rows) + columns * _PRODUCT * pattern.products
        if shared <= own + making / _REUSE:
            return None
        if self._age >= _PERIOD:  # an old pattern tells the cost, but may lack entries by now
            self._age = 0
            self._pattern = self._pattern_of(matrix)
        self._left = _PERIOD
        return self._pattern

    def give_up(self) -> None:
        """Note that the members' own Jacobians did not serve either."""
        self._left = self._age = 0
        self._pattern = None

    def keep(self, factors: OwnLU, kept: Kept) -> None:
        """Keep factors for the next step, if there is room."""
        if factors.size + sum(one.size for one in self._alive) <= _MOST_ENTRIES:
            self._alive.add(factors)
            kept.factors = factors

    def _pattern_of(self, matrix: sparse.csr_array) -> Pattern | None:
        try:
            return Pattern(matrix, self._unknowns.free, self._unknowns.field_of_row)
        except np.linalg.LinAlgError:
            return None
