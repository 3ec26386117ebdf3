"""The space and the times on which a reduced level moves."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.basis import Basis


@dataclass(frozen=True)
class Frame:
    """Coordinates ``a`` at ``times[n]`` stand for ``offsets[n] + basis.modes[:, :size] @ a``.

    Attributes:
        model: The full-order model.
        basis: The basis, of which the level uses the first ``size`` modes.
        size: Number of coordinates.
        groups: The ranks.
        times: Equally spaced times.
        offsets: The model's offset at each time.
    """

    model: Dynamics
    basis: Basis
    size: int
    groups: Groups
    times: Array
    offsets: list[Array]

    @property
    def steps(self) -> int:
        """Number of time steps."""
        return len(self.times) - 1

    @property
    def step(self) -> float:
        """Their length."""
        if (form := self.model.weak_form) is not None:
            return form.problem.clock.lengths(self.times)[0]
        return float(self.times[-1] - self.times[0]) / self.steps

    def stage_time(self, step: int) -> float:
        """Return the time of a step's stage, in a model that has a weak form."""
        assert self.model.weak_form is not None
        return self.model.weak_form.problem.scheme.stage_time(*self.times[step : step + 2])

    @property
    def all_times(self) -> list[float]:
        """The times, and those of the stages."""
        return [*self.times, *map(self.stage_time, range(self.steps))]

    def stepping(self) -> AbstractContextManager[None]:
        """Return a context in which any constant for the step's length holds these steps'."""
        form = self.model.weak_form
        return nullcontext() if form is None else form.problem.clock.holding(self.step)

    @property
    def modes(self) -> Array:
        """The modes that the coordinates refer to."""
        return self.basis.modes[:, : self.size]

    def full_order_path(self, start: Array) -> Array:
        """Take full-order steps from reduced members, and return the projection at every time."""
        path = np.empty((len(self.times), *start.shape))
        path[0] = start
        for part in blocks.affordable(self.model.comm, self.model.size, start.shape[1]):
            block = self.offsets[0] + self.modes @ start[:, part]
            for step, state in enumerate(self.model.steps(block, self.times), start=1):
                path[step, :, part] = self.basis.project(state - self.offsets[step], self.size)
        return path
