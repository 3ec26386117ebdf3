"""Decide when each member of a block has converged."""

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf.parallel import Array

_NOISE = 1e-9  # an update that stagnates below this share of the state is round-off
_SMALLEST_FIELD = 1e-5  # a field below this share of the state is judged as if it were that big
_DIVERGED = 1e8  # growth of an update at which a member leaves the shared iteration


class Progress:
    """Judges each member's convergence from the size of its updates, field by field.

    Attributes:
        converged: Members whose updates are small enough.
        unproven: Those among them whose updates were small without being seen to shrink.
        broken: Members that diverged.
        rate: The slowest contraction in the last iteration.
    """

    def __init__(self, snes: PETSc.SNES, scales: Array, least_rate: float) -> None:
        self._rtol, self._atol, self._stol, _ = snes.getTolerances()
        with np.errstate(all="ignore"):
            whole = np.linalg.norm(scales, axis=0)
        self._scales = np.maximum(scales, _SMALLEST_FIELD * whole)
        self._least_rate = least_rate
        self._sizes: list[Array] = []
        self.converged = np.zeros(scales.shape[1], dtype=bool)
        self.broken, self.unproven = self.converged.copy(), self.converged.copy()
        self.rate = 0.0

    @property
    def iterations(self) -> int:
        """How many updates were recorded."""
        return len(self._sizes)

    def record(self, norms: Array) -> None:
        """Take the norms of an update, by field and member."""
        whole = np.linalg.norm(norms, axis=0)
        active = ~(self.converged | self.broken)
        if not self._sizes:  # the first update gives a scale to a state that starts from zero
            self._scales = np.maximum(self._scales, np.maximum(norms, _SMALLEST_FIELD * whole))
            self._scales = np.maximum(self._scales, 1e-300)
            self._first = whole
        size = (norms / self._scales).max(axis=0)
        left = np.ones_like(size)  # the error that remains after this update, as a share of it
        stalled = np.zeros_like(active)
        if self._sizes:
            rates = size / self._sizes[-1]
            self.rate = float(np.max(rates, initial=0.0, where=active & np.isfinite(rates)))
            rates = np.clip(np.nan_to_num(rates), self._least_rate, 0.9)
            left, stalled = rates / (1 - rates), rates >= 0.9
        self.broken |= active & ~(whole < np.minimum(1e100, _DIVERGED * self._first + 1e-300))
        enough = np.maximum(self._atol, self._rtol * self._first)
        small = (left * size <= self._stol) | (left * whole <= enough)
        done = active & ~self.broken & (small | (stalled & (size <= _NOISE)))
        self.unproven |= done & (stalled | (not self._sizes)) & (whole > 0)
        self.converged |= done
        self._sizes.append(size)
