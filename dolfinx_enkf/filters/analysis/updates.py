"""How the gain moves the members: with perturbed data, or by a square root."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.ensemble import Ensemble, Level
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.parallel import Array, Streams


class Update(ABC):
    """Updates the two ensembles of a level alike.

    Attributes:
        any_space: Set it to ``True`` in a class that never takes ``values`` for full-order states.
            Otherwise the members of a coarse mesh are lifted to the fine one for it.

    Example:
        >>> class Unperturbed(da.Update):
        ...     def __call__(self, level, number, gain, data, streams, noise):
        ...         return level.map(lambda e: gain.apply(e, gain.noise.whiten(e.misfits(data))))
        >>> enkf = da.EnKF(model, sensors, prior, members=8, analysis=Unperturbed())
        >>> *_, last = enkf.assimilate(observations)
    """

    any_space = False

    @abstractmethod
    def __call__(
        self, level: Level, number: int, gain: Gain, data: Array, streams: Streams, noise: float
    ) -> Level:
        """Return the level after the analysis.

        Args:
            level: The observed forecast.
            number: Its place among the levels.
            gain: The gain.
            data: The measured values, as a column.
            streams: This window's random streams.
            noise: The share of the error covariance with which to perturb the data.
        """


class Stochastic(Update):
    """The paper's analysis: each member assimilates its own perturbed copy of the data.

    Args:
        centred: Make the perturbations of each ensemble sum to zero, which spares its mean their
            sampling error.

    Example:
        >>> centred = da.Stochastic(centred=True)
        >>> enkf = da.EnKF(model, sensors, prior, members=8, analysis=centred)
    """

    def __init__(self, *, centred: bool = False) -> None:
        self.centred = checks.flag("centred", centred)

    def __call__(
        self, level: Level, number: int, gain: Gain, data: Array, streams: Streams, noise: float
    ) -> Level:
        white = streams.normal(f"data {number}", level.principal.members, len(data))
        if self.centred:
            white = white - level.principal.average(white)
        perturbations = np.sqrt(noise) * white
        whiten = gain.noise.whiten
        return level.map(lambda e: gain.apply(e, whiten(e.misfits(data)) + perturbations))


class SquareRoot(Update):
    """A deterministic analysis: the gain moves the mean, and a smaller one the anomalies.

    For a single level without localisation this is the symmetric ensemble transform Kalman filter
    (ETKF).

    Args:
        rotate: Then mix the anomalies by a random rotation, which keeps their mean and covariance
            and stops one member from straying from the rest.

    Example:
        >>> enkf = da.EnKF(model, sensors, prior, members=8, analysis=da.SquareRoot())
    """

    MOST_ROTATED = 2000  # members: the rotation is a dense matrix over pairs of them

    def __init__(self, *, rotate: bool = False) -> None:
        self.rotate = checks.flag("rotate", rotate)

    def __call__(
        self, level: Level, number: int, gain: Gain, data: Array, streams: Streams, noise: float
    ) -> Level:
        root = np.sqrt(1 + gain.variances[:, None])

        def update(ensemble: Ensemble) -> Ensemble:
            mean = gain.along(data - ensemble.mean_reading) / root**2
            anomalies = gain.along(ensemble.reading_anomalies) / (root * (root + 1))
            return gain.add(ensemble, mean - anomalies)

        level = level.map(update)
        if not self.rotate:
            return level
        rotation = _rotation(level.principal.size, *streams.generators("rotation", [number]))
        return level.map(lambda ensemble: _mixed(ensemble, rotation))


def _rotation(size: int, rng: np.random.Generator) -> Array:
    """Return a random rotation of the vectors that sum to zero."""
    space = linalg.helmert(size)
    q, r = np.linalg.qr(rng.standard_normal((size - 1, size - 1)))
    return np.asarray(space.T @ (q * np.sign(r.diagonal())) @ space)


def _mixed(ensemble: Ensemble, matrix: Array) -> Ensemble:
    groups = ensemble.groups
    anomalies = ensemble.anomalies
    bounds = groups.bounds(ensemble.size)
    rows = matrix[ensemble.members]
    mixed = np.empty(anomalies.shape)
    for group in range(groups.peers.size):  # one group's columns at a time, never all of them
        part = np.ascontiguousarray(anomalies @ rows[:, bounds[group] : bounds[group + 1]])
        groups.peers.Reduce(part, mixed if group == groups.peers.rank else None, root=group)
    return ensemble.with_values(ensemble.centre + mixed)
