"""A covariance that does not change, as the sensors see it."""

import weakref

import numpy as np
from scipy import linalg

from dolfinx_enkf.filters.analysis.record import Analysis
from dolfinx_enkf.filters.setup import Setup
from dolfinx_enkf.parallel import Array, Streams, together, total
from dolfinx_enkf.pde.kernels import blocks

_DRAWS = 32  # that describe the error left by an analysis with this covariance
_SAMPLES = 256  # that stand for the covariance when the sensors have no matrix ...
_MORE_SAMPLES = 1024  # ... or, memory allowing, when linear sensors need observe them only once
_SAMPLE_ENTRIES = 2**24


class StaticCovariance:
    """The static covariance ``B``, with ``H B Hᵀ`` diagonalised for the readings in use.

    With sensors that are a matrix it is exact. Otherwise it is the covariance of samples, and
    ``H`` is the sensors' derivative along them at the mean forecast.

    Attributes:
        variances: The eigenvalues of the whitened ``H B Hᵀ``.
        directions: Its eigenvectors.
        reading_variances: Its diagonal.
        traces: The trace of ``B`` in L2, for each of the model's parts.
    """

    def __init__(self, setup: Setup, seed: int) -> None:
        # Whoever keeps this object for a filter must not thereby keep the filter alive.
        self._setup: Setup = weakref.proxy(setup)
        groups = setup.groups
        self._prior = setup.prior.static()
        self._matrix = setup.sensors.matrix
        self._exact = self._prior.has_covariance and self._matrix is not None
        count = _DRAWS if self._exact else _SAMPLES
        if not self._exact and setup.sensors.linear:
            affordable = _SAMPLE_ENTRIES // groups.mesh.allreduce(setup.model.size)
            count = int(np.clip(affordable, _SAMPLES, _MORE_SAMPLES))
        with together(groups.peers):
            mine = self._prior.deviations(Streams(seed).generators("static", groups.share(count)))
        self._samples = groups.gather(mine) / np.sqrt(count)
        self._draws = self._samples[:, :_DRAWS] * np.sqrt(count / _DRAWS)
        self.traces = setup.spread_of(self._samples).l2
        self._used: np.ndarray | None = None
        if self._matrix is not None:
            self._readings = total(setup.model.comm, self._matrix @ self._samples)
            self._full = self._exact_matrix() if self._exact else self._readings @ self._readings.T

    def observe(self, analysis: Analysis) -> None:
        """Bring the attributes up to date for an analysis."""
        used = analysis.used
        noise = analysis.gain.noise
        sensors = self._setup.sensors
        if self._matrix is None and (self._used is None or not sensors.linear):
            self._readings = self._slopes(analysis)
            self._used = None
            self._full = self._readings @ self._readings.T
        if self._used is None or not np.array_equal(used, self._used):
            matrix = noise.whiten(noise.whiten(self._full[np.ix_(used, used)]).T)
            self.reading_variances = matrix.diagonal().copy()
            values, self.directions = self._setup.groups.agreed(
                lambda: linalg.eigh(matrix, driver="evd")
            )
            self.variances = np.where(values > 1e-13 * values[-1], values, 0.0)
            scale = np.sqrt(self._samples.shape[1] / _DRAWS)
            self._draw_readings = noise.whiten(self._readings[used, :_DRAWS]) * scale
            self._used = used
            self._noise = noise

    def cross(self, weights: Array) -> Array:
        """Return ``B Hᵀ`` times a block of weights on the whitened readings."""
        spread = np.zeros((self._setup.sensors.size, weights.shape[1]))
        spread[self._used] = self._noise.whiten_transposed(weights)
        if self._exact:
            return self._prior.covariance(self._matrix.T @ spread)  # type: ignore[union-attr]
        return self._samples @ (self._readings.T @ spread)

    def left_by_analysis(self, weight: float, streams: Streams) -> Array:
        """Return columns for the error that an analysis with ``weight * B`` alone would leave."""
        noise = streams.normal("static", range(_DRAWS), len(self.variances)) / np.sqrt(_DRAWS)
        misfits = np.sqrt(weight) * self._draw_readings + noise
        groups = self._setup.groups
        mine = groups.part(_DRAWS)
        left = np.sqrt(weight) * self._draws[:, mine] - self.increment(weight, misfits[:, mine])
        return groups.gather(left)

    def increment(self, weight: float, misfits: Array) -> Array:
        """Apply the Kalman gain of ``weight * B`` alone to a block of whitened misfits."""
        solved = self.directions.T @ misfits / (1 + weight * self.variances[:, None])
        return weight * self.cross(self.directions @ solved)

    def _exact_matrix(self) -> Array:
        matrix = self._matrix
        groups = self._setup.groups
        assert matrix is not None
        share = groups.share(matrix.shape[0])
        mine = np.empty((len(share), matrix.shape[0]))
        for part in blocks.batches(len(share), 48):
            rows = matrix[share.start + part.start : share.start + part.stop]
            mine[part] = (matrix @ self._prior.covariance(rows.T.toarray())).T
        return groups.stack(total(groups.mesh, mine))

    def _slopes(self, analysis: Analysis) -> Array:
        """Return the sensors' derivative along each sample, by differences."""
        setup = self._setup
        mean = analysis.forecast[0].principal.mean()
        mine = self._samples[:, setup.groups.part(self._samples.shape[1])]
        sizes = total(
            setup.model.comm, [np.vdot(mean, mean), np.vdot(self._samples, self._samples)]
        )
        length = np.sqrt(sizes[0] / sizes[1]) if sizes.all() else 1.0
        step = length * (1.0 if setup.sensors.linear else 1e-4)
        block = np.hstack([mean, mean + step * mine])
        with together(setup.groups.peers):
            readings = setup.sensors.observe(block, analysis.time)
        slopes = np.nan_to_num((readings[:, 1:] - readings[:, :1]) / step, posinf=0.0, neginf=0.0)
        return setup.groups.gather(slopes)
