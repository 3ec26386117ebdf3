r"""The one-leg theta method, which the full-order and the reduced models share.

A step solves for the stage :math:`U \approx u(t + \theta h)`,

.. math:: F(U, (U - u_n) / (\theta h), t + \theta h) = 0, \quad u_{n+1} = u_n + (U - u_n) / \theta,

which is the implicit midpoint rule for :math:`\theta = 1/2` and backward Euler for 1.
"""

from dataclasses import dataclass

from dolfinx_enkf.parallel import Array


@dataclass(frozen=True)
class ThetaMethod:
    """Relates a step's stage to its two ends. It serves states and reduced coordinates alike."""

    theta: float

    def stage_time(self, start: float, end: float) -> float:
        """Return the time of the stage. Round-off must not take it past the end of the data."""
        return min(start + self.theta * (end - start), end)

    def rate(self, step: float) -> float:
        """Return the derivative of ``u_t`` by the stage, for a step of this length."""
        return 1 / (self.theta * step)

    def stage(self, old: Array, new: Array) -> Array:
        """Return the stage of a step with these ends."""
        return (1 - self.theta) * old + self.theta * new

    def end(self, stage: Array, old: Array) -> Array:
        """Return the end of a step, given its stage and its start."""
        return (stage - (1 - self.theta) * old) / self.theta

    @property
    def end_weights(self) -> list[float]:
        """The weights of the stage and of the start in :meth:`end`."""
        return [1 / self.theta, 1 - 1 / self.theta]
