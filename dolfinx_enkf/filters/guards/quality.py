"""Quality control: readings that are not believed, and a filter that should not be."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.memory import OwnState
from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.parallel import Array, warn

_RECENT_ANALYSES = 5  # whose median shows divergence, so that two wild rows do not
_LOCALISED_FREEDOM = (
    3.0  # degrees of freedom for each member that localisation lets a smoother bear
)


@dataclass(frozen=True)
class SuspectRuns(OwnState):
    """For each sensor, how many of its latest readings in a row were far from their forecast."""

    lengths: Array | None = None


class Outliers:
    """Rejects readings that are far from their forecast, unless the filter may be the one at fault.

    A reading's score is its innovation over the standard deviation that the filter expects of it.
    Two rules keep good data from being locked out. When most scores are large, all are scaled down
    by their median. And a sensor that has been rejected ``patience`` times in a row is believed,
    until it agrees with the filter again.

    Args:
        threshold: The score above which a reading is rejected.
        patience: The longest run of readings that one sensor can lose.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=8, outliers=da.Outliers())
        >>> (first,) = enkf.assimilate([(0.0, [0.1, 99.0])])
        >>> first.rejected
        array([False,  True])
    """

    def __init__(self, threshold: float = 5.0, *, patience: int = 3) -> None:
        self.threshold = checks.positive("threshold", threshold)
        self.patience = checks.whole("patience", patience, 1)

    def __call__(self, scores: Array, memory: dict[str, Array]) -> np.ndarray:
        """Return which readings to reject, given their scores, with NaN for those not measured."""
        measured = np.isfinite(scores)
        sizes = np.abs(scores)
        typical = np.median(sizes[measured]) / 0.6745 if measured.sum() >= 3 else 1.0
        suspect = sizes > self.threshold * max(typical, 1.0)
        runs = SuspectRuns.recall(memory).lengths
        runs = np.zeros(len(scores)) if runs is None else runs
        runs = np.where(measured, (runs + 1) * suspect, runs)
        SuspectRuns(runs).keep(memory)
        return np.asarray(suspect & (runs <= self.patience))


class SamplingError:
    """Warns once when a smoother's members are too few for its data.

    By chance alone, an update takes about one part in N from the variance of everything that it is
    applied to, for each of the data's degrees of freedom for signal. With as many of those as
    members, that is two thirds of the variance.

    Args:
        comm: The ranks.
        members: Those of all levels.
        localised: Whether localisation keeps most of that out.
    """

    def __init__(self, comm: MPI.Intracomm, members: int, *, localised: bool) -> None:
        self._comm = comm
        self._members = members
        self._most = members * (_LOCALISED_FREEDOM if localised else 1.0)

    def __call__(self, freedom: float, remedy: str) -> None:
        """Judge an estimate that has had updates with so many degrees of freedom in all."""
        if freedom > self._most:
            message = (
                f"The data have {freedom:.3g} degrees of freedom for {self._members} members, so "
                f"chance correlations may have made the spread too small. {remedy}."
            )
            warn(self._comm, message, DivergenceWarning)
            self._most = np.inf


@dataclass(frozen=True)
class RecentMisfits(OwnState):
    """The last few analyses' χ² per reading over its limit, and whether the user was warned."""

    values: Array | None = None
    warned: bool = False


def watch_divergence(analysis: Analysis, remedy: str) -> bool:
    """Tell whether the recent innovations are far larger than the filter expects, and warn once."""
    readings = analysis.used.sum()
    past = RecentMisfits.recall(analysis.memory)
    limit = 4 + 6 / np.sqrt(readings)  # with few readings χ² is often large by chance
    misfit = analysis.chi2 / readings / limit
    recent = np.append([] if past.values is None else past.values, misfit)[-_RECENT_ANALYSES:]
    diverged = len(recent) == _RECENT_ANALYSES and bool(2 * (recent > 1).sum() > len(recent))
    RecentMisfits(recent, past.warned or diverged).keep(analysis.memory)
    if diverged and not past.warned:
        message = (
            f"The filter has diverged by time {checks.time_text(analysis.time)}: the data are "
            f"about {np.sqrt(np.median(recent) * limit):.2g} times further from its forecasts than "
            f"it expects, so its spread understates its error. Try {remedy}, a wider prior or more "
            "members, and check the sensors' noise level and units."
        )
        warn(analysis.setup.groups.world, message, DivergenceWarning)
    return diverged
