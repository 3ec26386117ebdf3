"""Decide when each member of a block has converged."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf.parallel import Array

SLOW_RATE = 0.25  # from this contraction on, Anderson acceleration is worth its cost
_STALLED = 0.9  # a contraction from which an iteration counts as standing still
_NOISE = 1e-9  # an update that stagnates below this share of its field is round-off
_SCATTER = 10.0  # an update up to this many times a sample of the round-off is round-off too
_RESAMPLE = 1e3  # an update this many times an earlier sample is not worth a new one
_LATE_SCALE = 1e-5  # share of the state up to which a later update may raise a field's scale
_UNNOTICED = 0.1  # the share of an error that a linear solve may add to it
_DIVERGED = 1e8  # growth of an update at which a member leaves the shared iteration


class Progress:
    """Judges each member's convergence from the size of its updates, field by field.

    Each field is measured against its own size, so that units do not matter. A field that should
    be zero is all round-off and never settles, so round-off is measured when an update lags.

    Args:
        snes: The solver whose tolerances hold.
        scales: The norms of the first guess, by field and member.
        least_rate: The best contraction that may be assumed.

    Attributes:
        converged: Members whose updates are small enough.
        unproven: Those among them whose updates were small without being seen to shrink.
        broken: Members that diverged.
        rate: The slowest contraction in the last iteration.
        slow: Whether it has been slow enough to call for Anderson's method.
        iterations: How many updates were recorded.
    """

    def __init__(self, snes: PETSc.SNES, scales: Array, least_rate: float) -> None:
        self._rtol, self._atol, self._stol, _ = snes.getTolerances()
        self._scales = scales
        self._least_rate = least_rate
        self._first = self._last = self._round_off = np.zeros(scales.shape)
        self._sampled = False
        self.converged = np.zeros(scales.shape[1], dtype=bool)
        self.broken = self.converged.copy()
        self.unproven = self.converged.copy()
        self.rate = 0.0
        self.slow = False
        self.iterations = 0

    @property
    def units(self) -> Array:
        """By field and member, a size against which updates of different fields compare."""
        return np.maximum(self._scales, self._round_off / _NOISE)

    @property
    def noise(self) -> Array:
        """By field and member, the size up to which an update is round-off, as far as is known."""
        return _SCATTER * self._round_off

    @property
    def unnoticed(self) -> Array:
        """By field and member, an error in the next update that would not slow the iteration.

        It is a share of the tolerance, or of the update that is expected after the next.
        """
        expected = min(self.rate, SLOW_RATE) ** 2 * self._last
        return _UNNOTICED * np.fmax(self._stol * self._scales, expected)

    def next_rate(self, assumed: float) -> float:
        """Return the best contraction that the next solve with this Jacobian may assume."""
        return min(max(self.rate, 1e-7), _STALLED) if self.iterations > 1 else assumed

    def record(self, norms: Array, round_off: Callable[[], Array]) -> None:
        """Take the norms of an update, by field and member.

        Args:
            norms: The norms.
            round_off: Returns the norms of the round-off in this update.
        """
        active = ~(self.converged | self.broken)
        if not self.iterations:  # the first update gives a scale to a state that starts from zero
            self._first, self._scales = norms, np.maximum(self._scales, norms)
        else:
            late = np.minimum(norms, _LATE_SCALE * self._scales.max(axis=0))
            self._scales = np.maximum(self._scales, late)
            if self._lags(norms)[:, active].any():
                self._round_off = np.nan_to_num(round_off(), posinf=0.0)
                self._sampled = True
        counted = ~(norms <= self.noise)
        sizes = self._relative(norms, counted)
        size = sizes.max(axis=0)
        left = np.ones_like(sizes)  # the error that remains after this update, as a share of it
        stalled = np.zeros_like(active)
        if self.iterations:
            overall = size / self._relative(self._last, counted).max(axis=0)
            self.rate = float(np.max(overall, initial=0.0, where=active & np.isfinite(overall)))
            # A field that follows another, as a pressure does, lags by one update.
            if self.rate > (SLOW_RATE if self.iterations > 1 else _STALLED):
                self.slow = True  # Anderson's method speeds up all updates but the last
                self._least_rate = max(self._least_rate, min(self.rate, _STALLED))
            # A field may shrink more slowly than the one that had the largest update.
            rates = np.fmax(norms / self._last, overall)
            rates = np.clip(np.nan_to_num(rates), self._least_rate, _STALLED)
            left = rates / (1 - rates)
            stalled = overall >= _STALLED
        whole = np.linalg.norm(norms, axis=0)
        first = np.linalg.norm(self._first, axis=0)
        self.broken |= active & ~(whole < np.minimum(1e100, _DIVERGED * first + 1e-300))
        enough = np.maximum(self._atol, self._rtol * self._first)
        small = ((left * sizes <= self._stol) | (left * norms <= enough)).all(axis=0)
        done = active & ~self.broken & (small | (stalled & (size <= _NOISE)))
        self.unproven |= done & (stalled | (not self.iterations)) & (whole > 0)
        self.converged |= done
        self._last = norms
        self.iterations += 1

    def _relative(self, norms: Array, counted: np.ndarray) -> Array:
        """Return an update's share of each field, or zero for a field that does not count."""
        return np.where(counted, norms / np.maximum(self._scales, 1e-300), 0.0)

    def _lags(self, norms: Array) -> np.ndarray:
        """Tell which updates shrink slowly, and might prove to be round-off."""
        slow = (norms > SLOW_RATE * self._last) & (norms > self._stol * self._scales)
        if not self._sampled:
            return slow
        near = (norms < _RESAMPLE * self._round_off) | (self._round_off == 0)
        return slow & (norms > self.noise) & near
