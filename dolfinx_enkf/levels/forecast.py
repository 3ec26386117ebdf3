"""What the loop and the check ask of the cheap levels, whatever their kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from dolfinx_enkf.ensembles.ensemble import Ensemble, Level, restarted
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.levels.segment import Label, Segment
from dolfinx_enkf.levels.snapshots import FullOrderRun


class LevelForecast(ABC):
    """Takes the cheap levels through one segment. The loop calls the first three methods in turn.

    Attributes:
        state: The filter's state at the start.
        segment: The model and the times.
        is_fixed: Whether the cheap model owes nothing to the principal members. The control
            members then show its true error.
        copies: More members that the check may give a fixed model. :meth:`advance` treats them as
            it does the first control members, and leaves them here.
    """

    is_fixed = False
    copies: Ensemble | None = None

    def __init__(self, state: State, segment: Segment) -> None:
        self.state = state
        self.segment = segment

    def inflate(self, principal: FullOrderRun) -> None:  # noqa: B027
        """Learn from the principal members' steps."""

    @abstractmethod
    def advance(self, principal: FullOrderRun) -> list[Level]:
        """Advance the control and ancillary members, and return all the levels."""

    def deflate(self, levels: list[Level]) -> State:
        """Return the state with these levels, and with what the next segment inherits."""
        return replace(self.state, levels=levels)

    @property
    def learner(self) -> "Learner | None":
        """This forecast, if the check is to hold out members from its training."""
        return None


class Rehearsal(NamedTuple):
    """Some members after one cheap level's steps.

    Attributes:
        end: Those members.
        limit: The mean squared error that the level may make, over the variance.
        preview: Returns the level's own members after a quick forecast, if it has one.
    """

    end: Ensemble
    limit: float
    preview: Callable[[], Ensemble | None]


class Learner(LevelForecast):
    """A forecast whose cheap models learn from full-order members, and can learn from more.

    Attributes:
        held_out: How many members the check is to hold out.
    """

    held_out: int

    @property
    def learner(self) -> "Learner | None":
        return self if self.held_out else None

    @abstractmethod
    def prepare(self) -> bool:
        """Get ready to learn, and tell whether that can be afforded."""

    @abstractmethod
    def learn(self, run: FullOrderRun, variance: float) -> None:
        """Learn from some full-order steps, to a tolerance that is relative to ``variance``."""

    @abstractmethod
    def nearest(self, members: Ensemble) -> Rehearsal | None:
        """Return the nearest that the finest cheap level can come to some members at the end.

        It is ``None`` if the level has grown too large to be afforded.
        """

    @abstractmethod
    def rehearse(self, label: Label, members: Ensemble) -> list[Rehearsal]:
        """Advance some members on each cheap level, or on none if that would save no time."""

    @abstractmethod
    def abandoned(self) -> LevelForecast:
        """Return the forecast that does without the cheap models."""


class Unreduced(LevelForecast):
    """Advances every level with the segment's own model.

    Args:
        state: The filter's state at the start.
        segment: The model and the times.
        repair: What to report, if this stands in for a cheap model.
    """

    def __init__(self, state: State, segment: Segment, repair: str | None = None) -> None:
        super().__init__(state, segment)
        self._repair = repair

    def advance(self, principal: FullOrderRun) -> list[Level]:
        segment = self.segment
        ends = [principal.ends[0]]
        for label, level in enumerate(self.state.levels[1:], segment.depth + 1):
            ends.append(segment.in_full(label, level.principal))
            if self._repair:
                segment.report.add_level(0, segment.method)
        if self._repair:
            segment.report.repairs += (self._repair,)
        return restarted(ends)
