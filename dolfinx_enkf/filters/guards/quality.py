"""Quality control: readings that are not believed, and a filter that should not be."""

import logging

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.errors import DivergenceWarning
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.covariance import cov
from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.measures import Measures
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.parallel import Array, warn

logger = logging.getLogger("dolfinx_enkf")

_RECENT = 5  # analyses over which divergence is judged
_MOST_READING_ERROR = 1.0  # χ² per reading; beyond it a telescoping sum can give any gain at all
_MOST_BY_CHANCE = 1.0  # degrees of freedom for each member, which can take two thirds of a variance
_LOCALISED = 3.0  # times as many, with localisation
_ROUND_OFF = 1e-8  # of the state's size, below which a surrogate's error is the solver's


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
        runs = memory.get("suspect runs", np.zeros(len(scores)))
        memory["suspect runs"] = runs = np.where(measured, (runs + 1) * suspect, runs)
        return np.asarray(suspect & (runs <= self.patience))


class Chance:
    """Warns once when a smoother's members are too few for its data.

    By chance alone, an update takes about one part in N from the variance of everything that it is
    applied to, for each of the data's degrees of freedom.

    Args:
        comm: The ranks.
        members: Those of all levels.
        localised: Whether localisation keeps most of that out.
    """

    def __init__(self, comm: MPI.Intracomm, members: int, *, localised: bool) -> None:
        self._comm = comm
        self._members = members
        self._most = _MOST_BY_CHANCE * members * (_LOCALISED if localised else 1)

    def __call__(self, freedom: float, remedy: str) -> None:
        """Judge an estimate that has had updates with so many degrees of freedom in all."""
        if freedom > self._most:
            message = (
                f"The data have {freedom:.3g} degrees of freedom for {self._members} members, so "
                f"chance correlations may have made the spread too small. {remedy}."
            )
            warn(self._comm, message, DivergenceWarning)
            self._most = np.inf


def reading_error(exact: Ensemble, cheap: Ensemble, many: Ensemble, noise: Noise) -> float:
    """Return a surrogate's error as the analysis feels it: its χ² per reading.

    Precise sensors resolve directions that hardly count in L2. Near one, the surrogate's error is
    as large there as the innovations that it leads the filter to expect.

    Args:
        exact: Some observed members.
        cheap: The same members as the surrogate has advanced them.
        many: The surrogate's own observed ensemble.
        noise: The readings' errors.
    """
    gain = Gain(cov(many), noise)
    errors = noise.whiten(exact.reading_anomalies - cheap.reading_anomalies)
    chi2 = exact.groups.peers.allreduce(sum(gain.fit(error)[0] for error in errors.T))
    return float(chi2 / (max(exact.size - 1, 1) * len(errors)))


def trust_surrogate(levels: Levels, noise: Noise, time: float, memory: dict[str, Array]) -> bool:
    """Tell whether observed cheap levels may shape the gain, and warn once if they may not."""
    finest = levels[0]
    if finest.control is None or finest.control is finest.principal:
        return True
    error = reading_error(finest.principal, finest.control, levels[1].principal, noise)
    if error <= _MOST_READING_ERROR:
        return True
    if "distrust warned" not in memory and finest.principal.groups.world.rank == 0:
        logger.warning(
            "At time %s the surrogate's error in the readings is %.2g times what the analysis can "
            "bear. While that lasts, the gain comes from the principal members alone.",
            checks.time_text(time),
            np.sqrt(error / _MOST_READING_ERROR),
        )
    memory["distrust warned"] = np.ones(1)
    return False


def watch_surrogate(
    measures: Measures, level: Level, held_out_error: float, time: float, memory: dict[str, Array]
) -> None:
    """Warn once of a surrogate whose error is larger than the spread that it is meant to sample.

    An error that all the control members share does not count, as it changes no covariance.
    """
    if "surrogate warned" in memory or level.control is None or level.control is level.principal:
        return
    with np.errstate(all="ignore"):
        spread = measures.l2(measures.variances(level.principal))
        error = measures.l2(measures.variances(level.principal - level.control))
    round_off = _ROUND_OFF * measures.norm(level.principal.mean())
    if not max(error, held_out_error) <= spread + round_off:
        memory["surrogate warned"] = np.ones(1)
        if measures.groups.world.rank == 0:
            logger.warning(
                "At time %s the surrogate's error, %.2g, is larger than the members' spread, %.2g, "
                "so the cheap levels do harm and the estimate is not to be trusted. Use a finer "
                "CoarseMesh with the same equations, AdaptiveBasis(held_out=8), or an EnKF.",
                checks.time_text(time),
                max(error, held_out_error),
                spread,
            )


def watch_divergence(analysis: Analysis, remedy: str) -> bool:
    """Tell whether the recent innovations are far larger than the filter expects, and warn once."""
    readings = analysis.used.sum()
    memory = analysis.memory
    limit = 4 + 6 / np.sqrt(readings)  # with few readings χ² is often large by chance
    misfit = analysis.chi2 / readings / limit
    memory["misfits"] = recent = np.append(memory.get("misfits", []), misfit)[-_RECENT:]
    diverged = len(recent) == _RECENT and bool(np.median(recent) > 1)
    if diverged and "warned" not in memory:
        memory["warned"] = np.ones(1)
        message = (
            f"The filter has diverged by time {checks.time_text(analysis.time)}: the data are "
            f"about {np.sqrt(np.median(recent) * limit):.2g} times further from its forecasts than "
            f"it expects, so its spread understates its error. Try {remedy}, a wider prior or more "
            "members, and check the sensors' noise level and units."
        )
        warn(analysis.setup.groups.world, message, DivergenceWarning)
    return diverged
