"""What stays the same throughout a filter's run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Ensemble, Levels
from dolfinx_enkf.ensembles.measures import Measures
from dolfinx_enkf.ensembles.norms import Spread
from dolfinx_enkf.errors import ConvergenceError
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Groups, together
from dolfinx_enkf.priors.prior import Prior
from dolfinx_enkf.stages import Stopwatch


@dataclass(frozen=True, eq=False)
class Setup(Measures):
    """The problem, the ranks and the estimator, and what the sensors read of an ensemble.

    Attributes:
        published: Whether the choices that a user has left open are made as in the paper.
        lifted: Whether members of a cheaper model are held as full-order states between forecasts.
    """

    model: Dynamics
    sensors: Sensors
    prior: Prior
    groups: Groups
    covariance: Callable[[Levels], Covariance]
    watch: Stopwatch = field(default_factory=Stopwatch)
    published: bool = False
    lifted: bool = False
    _built: dict[object, Any] = field(default_factory=dict, init=False)

    def once[T](self, key: object, build: Callable[[], T]) -> T:
        """Return something that depends on the problem alone, and is costly to build again."""
        if key not in self._built:
            self._built[key] = build()
        return cast(T, self._built[key])

    def for_model(self, model: Dynamics) -> "Setup":
        """Return the same with a cheaper model, whose states the sensors cannot read."""
        return self.once(model, lambda: replace(self, model=model))

    def observe(
        self, ensemble: Ensemble, time: float, sensors: Sensors | None = None, needed: Any = True
    ) -> Ensemble:
        """Return the ensemble with its readings, of which those in a mask must be finite."""
        ensemble = ensemble.observed(self.sensors if sensors is None else sensors, time)
        assert ensemble.readings is not None
        undefined = ~np.isfinite(ensemble.readings)
        if np.any(needed):
            with together(self.groups.peers):
                if (bad := np.argwhere(undefined & np.reshape(needed, (-1, 1)))).size:
                    raise ConvergenceError(
                        f"reading {bad[0, 0]} of member {ensemble.members[bad[0, 1]]} is not "
                        f"finite at time {checks.time_text(time)}"
                    )
        if not undefined.any():
            return ensemble
        return replace(ensemble, readings=np.where(undefined, np.nan, ensemble.readings))

    def spread(self, levels: Levels) -> Spread:
        """Measure the estimator's covariance.

        A multilevel estimate can be negative. There the principal ensemble's stands in, except in
        the traces that set the basis's tolerance, which take the coarsest ensemble's. The principal
        members can be far wider, and a looser basis would make the next estimate worse still.
        """
        covariance = self.covariance(levels)
        spread = covariance.spread(self.measuring)
        if covariance.definite:
            return spread
        own = self.variances(levels[0].principal)
        if self.groups.world.allreduce(int((spread.inner < 0).any())):
            own = replace(own, inner=self.variances(levels[-1].principal).inner)
        pairs = zip(vars(spread).values(), vars(own).values(), strict=True)
        return Spread(*(np.where(estimate > 0, estimate, backup) for estimate, backup in pairs))
