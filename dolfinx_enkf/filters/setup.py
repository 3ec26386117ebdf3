"""What stays the same throughout a filter's run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.filters.covariance import Covariance
from dolfinx_enkf.filters.ensemble import Ensemble, Levels
from dolfinx_enkf.filters.measures import Measures, Spread
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Groups, together, total
from dolfinx_enkf.priors.prior import Prior
from dolfinx_enkf.stages import Stopwatch


@dataclass(frozen=True, eq=False)
class Setup(Measures):
    """The problem, the ranks and the estimator, and what the sensors read of an ensemble."""

    model: Dynamics
    sensors: Sensors
    prior: Prior
    groups: Groups
    covariance: Callable[[Levels], Covariance]
    watch: Stopwatch = field(default_factory=Stopwatch)

    def observe(
        self, ensemble: Ensemble, time: float, sensors: Sensors | None = None, needed: Any = True
    ) -> Ensemble:
        """Return the ensemble with its readings, of which those in a mask must be finite."""
        sensors = self.sensors if sensors is None else sensors
        frame_readings = None
        frame = ensemble.frame
        with together(self.groups.peers):
            if frame is None and sensors.matrix is not None:
                readings = sensors.observe(ensemble.values, time)
            elif frame is None or not sensors.linear or _lifting_is_cheaper(sensors, ensemble):
                readings = np.hstack([sensors.observe(block, time) for block in ensemble.batches()])
            else:
                origin, frame_readings = self._observe_frame(sensors, ensemble.origin, frame, time)
                readings = origin + frame_readings @ ensemble.values
            undefined = ~np.isfinite(readings)
            if (bad := np.argwhere(undefined & np.reshape(needed, (-1, 1)))).size:
                raise ConvergenceError(
                    f"reading {bad[0, 0]} of member {ensemble.members[bad[0, 1]]} is not finite "
                    f"at time {checks.time_text(time)}"
                )
        if undefined.any():
            readings = np.where(undefined, np.nan, readings)
        return replace(ensemble, readings=readings, frame_readings=frame_readings)

    def spread(self, levels: Levels) -> Spread:
        """Measure the estimator's covariance.

        A multilevel estimate can be negative. There the principal ensemble's stands in, except in
        the traces that set the basis's tolerance, which take the coarsest ensemble's. The principal
        members can be far wider, and a looser basis would make the next estimate worse still.
        """
        covariance = self.covariance(levels)
        spread = self._summed(covariance.diagonals(self.norms))
        if covariance.definite:
            return spread
        own = self.variances(levels[0].principal)
        if self.groups.world.allreduce(int((spread.inner < 0).any())):
            own = replace(own, inner=self.variances(levels[-1].principal).inner)
        pairs = zip(vars(spread).values(), vars(own).values(), strict=True)
        return Spread(*(np.where(estimate > 0, estimate, backup) for estimate, backup in pairs))

    def _observe_frame(
        self, sensors: Sensors, offset: Array, frame: Array, time: float
    ) -> tuple[Array, Array]:
        """Return linear sensors' readings of the offset, and their slope along the frame."""
        origin = sensors.observe(offset, time)
        if sensors.matrix is not None:
            read = np.unique(sensors.matrix.indices)  # or SciPy would copy the whole frame
            return origin, total(self.model.comm, sensors.matrix[:, read] @ frame[read])
        # Columns as large as the offset, so that the difference keeps its digits.
        scale = 1 + np.sqrt(self.model.comm.allreduce(np.vdot(offset, offset)))
        return origin, (sensors.observe(offset + scale * frame, time) - origin) / scale


def _lifting_is_cheaper(sensors: Sensors, ensemble: Ensemble) -> bool:
    """Tell whether to observe a reduced ensemble's states, and not the columns of its frame."""
    return sensors.matrix is None and ensemble.size <= len(ensemble.values)
