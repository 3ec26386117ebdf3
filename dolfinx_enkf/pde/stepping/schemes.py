r"""Time schemes, which the full-order and the reduced models share.

A step solves the form for one unknown, the *stage* :math:`U`. The state that it starts from has
some *levels* :math:`y_0, y_1, \dots`: the solution, then any rates of change. A scheme is two small
matrices on :math:`(U, y_0, y_1, \dots)`. One gives the functions that stand in the form, its
*slots*, and the other the levels after the step. They serve states and coordinates alike.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from dolfinx_enkf.parallel import Array


class Scheme(ABC):
    """Relates a step's stage to its two ends.

    Attributes:
        theta: Where in the step the stage lies.
        levels: How many levels a state has.
        slots: How many functions of the solution's space stand in the form.
        implicit: How many of them, from the first on, depend on the stage.
    """

    theta: float = 1.0
    levels: int = 1
    slots: int = 1
    implicit: int = 1

    @abstractmethod
    def inputs(self, step: float) -> Array:
        """Return the weights of the stage and of each level, with a row for each slot."""

    @abstractmethod
    def end(self, step: float) -> Array:
        """Return the same with a row for each level after the step."""

    def stage_time(self, start: float, end: float) -> float:
        """Return the time of the stage. Round-off must not take it past the end of the data."""
        return min(start + self.theta * (end - start), end) if self.theta < 1 else end

    def stage(self, old: Array, new: Array) -> Array:
        """Return the stage of a step, given the solution at its ends."""
        return (1 - self.theta) * old + self.theta * new


class ThetaMethod(Scheme):
    r"""The one-leg theta method, for a form in ``u``, ``u_t`` and perhaps ``u_tt``.

    .. math:: F(U, (U - u_n) / (\theta h)) = 0, \quad u_{n+1} = u_n + (U - u_n) / \theta

    is the implicit midpoint rule for :math:`\theta = 1/2`, and backward Euler for 1. A second
    derivative is the same rule applied to the velocity, which is then a level. For a linear
    problem and :math:`\theta = 1/2`, that is Newmark's method of average acceleration.
    """

    def __init__(self, theta: float, order: int = 1) -> None:
        self.theta = theta
        self.levels = order
        self.slots = self.implicit = order + 1

    def inputs(self, step: float) -> Array:
        rows = np.eye(self.slots)
        for slot in range(1, self.slots):
            rows[slot] = 1 / (self.theta * step) * (rows[slot - 1] - rows[slot])
        return rows

    def end(self, step: float) -> Array:
        old = np.eye(self.slots)[1:]
        return self.inputs(step)[:-1] / self.theta + (1 - 1 / self.theta) * old


class Multistep(Scheme):
    """A form in the new state and some earlier ones, which lie ``spacing`` apart.

    The levels are the latest state and its backward differences, over powers of the spacing. So
    noise, bounds and priors, which change the solution alone, move the earlier states with it.
    """

    def __init__(self, earlier: int, spacing: float) -> None:
        self.levels = earlier
        self.slots = earlier + 1
        self._powers = spacing ** np.arange(earlier)

    @property
    def earlier(self) -> Array:
        """The weights of the levels, with a row for each earlier state, latest first."""
        numbers = range(self.levels)
        signed = [[(-1) ** j * math.comb(m, j) for j in numbers] for m in numbers]
        return np.asarray(signed * self._powers)

    def inputs(self, step: float) -> Array:
        rows = np.eye(self.slots)
        rows[1:, 1:] = self.earlier
        return rows

    def end(self, step: float) -> Array:
        lower = -np.tri(self.levels, k=-1) * self._powers
        return np.asarray(np.column_stack([np.ones(self.levels), lower]) / self._powers[:, None])


class Steady(Scheme):
    """A form with no past. The state that a step starts from is only a first guess."""

    def inputs(self, step: float) -> Array:
        return np.array([[1.0, 0.0]])

    def end(self, step: float) -> Array:
        return np.array([[1.0, 0.0]])
