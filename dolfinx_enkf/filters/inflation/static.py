"""A covariance that does not change, as the sensors see it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.filters.analysis.record import Comparison
from dolfinx_enkf.observations.noise import Noise
from dolfinx_enkf.observations.sensors import is_linear, matrix_of
from dolfinx_enkf.parallel import Array, Groups, Streams, together, total
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.priors.prior import Prior

COLUMNS = 32  # that stand for an error which the members do not show: its size to an eighth
# Where B is not known exactly, samples stand for it. Nonlinear sensors read them in every window
# that needs them, and linear ones only once, so they can afford more if the memory allows.
_NONLINEAR_SAMPLES, _LINEAR_SAMPLES = 256, 1024
_MOST_SAMPLE_ENTRIES = 2**24  # 128 MB
_DIFFERENCE = 1e-4  # of a field's size: a step that is nearly linear, and far above solver error
_SAME_SLOPES = 1e-6  # share by which round-off may change the slopes of sensors that have not moved


@dataclass(frozen=True, eq=False)
class SeenCovariance:
    """The static covariance ``B`` for the readings of one analysis, which are whitened.

    Attributes:
        variances: The eigenvalues of ``H B Hᵀ``, in rising order.
        directions: Its eigenvectors.
        reading_variances: Its diagonal.
        cross: Returns ``B Hᵀ`` times a block.
        draws: A few columns whose covariance is about ``B``.
        draw_readings: Their readings.
        groups: The ranks.
    """

    variances: Array
    directions: Array
    reading_variances: Array
    cross: Callable[[Array], Array]
    draws: Array
    draw_readings: Array
    groups: Groups

    def left_by_analysis(self, weight: float, streams: Streams) -> Array:
        """Return columns for the error that an analysis with ``weight * B`` alone would leave."""
        noise = streams.normal("static", range(COLUMNS), len(self.variances)) / np.sqrt(COLUMNS)
        mine = self.groups.part(COLUMNS)
        misfits = (np.sqrt(weight) * self.draw_readings + noise)[:, mine]
        solved = self.directions.T @ misfits / (1 + weight * self.variances[:, None])
        left = np.sqrt(weight) * self.draws[:, mine] - weight * self.cross(self.directions @ solved)
        return self.groups.gather(left)


class StaticCovariance:
    """The static covariance ``B``, which follows the sensors if they move.

    With sensors that are a matrix it is exact. Otherwise it is the covariance of samples, and
    ``H`` is the sensors' derivative along them at the mean forecast.

    Attributes:
        traces: The trace of ``B`` in L2, for each of the model's parts.
    """

    def __init__(self, setup: Setup, prior: Prior, seed: int) -> None:
        self._setup = setup
        self._prior = prior
        groups = setup.groups
        count = _NONLINEAR_SAMPLES
        if prior.has_covariance and matrix_of(setup.sensors) is not None:
            count = COLUMNS
        elif is_linear(setup.sensors):
            affordable = _MOST_SAMPLE_ENTRIES // groups.mesh.allreduce(setup.model.size)
            count = int(np.clip(affordable, _NONLINEAR_SAMPLES, _LINEAR_SAMPLES))
        with together(groups.peers):
            mine = prior.deviations(Streams(seed).generators("static", groups.share(count)))
        self._samples = groups.gather(mine) / np.sqrt(count)
        self.traces = setup.spread_of(self._samples).l2
        self._readings: Array | None = None
        self._last: tuple[np.ndarray, Noise, SeenCovariance] | None = None

    def seen_in(self, comparison: Comparison) -> SeenCovariance:
        """Return ``B`` for an analysis. What has not changed since the last one is used again."""
        observation, used = comparison.observation, comparison.used
        if self._have_moved(comparison):
            self._last = None
            self._readings = self._slopes(comparison, self._samples)
            self._matrix = matrix_of(observation.sensors) if self._prior.has_covariance else None
            sampled = self._matrix is None
            self._whole = self._readings @ self._readings.T if sampled else self._exact_matrix()
        last = self._last
        if last is None or not (np.array_equal(last[0], used) and last[1] is observation.noise):
            self._last = last = used, observation.noise, self._seen(used, comparison.kalman.noise)
        return last[2]

    def _have_moved(self, comparison: Comparison) -> bool:
        """Tell whether the sensors' derivative has changed, by its product with two samples."""
        if self._readings is None or not is_linear(comparison.observation.sensors):
            return True
        changes = self._slopes(comparison, self._samples[:, :2]) - self._readings[:, :2]
        allowed = _SAME_SLOPES * np.abs(self._readings).max(axis=1, keepdims=True)
        return bool(self._setup.groups.world.allreduce(bool((np.abs(changes) > allowed).any())))

    def _seen(self, used: np.ndarray, noise: Noise) -> SeenCovariance:
        assert self._readings is not None
        groups = self._setup.groups
        matrix = noise.whiten(noise.whiten(self._whole[np.ix_(used, used)]).T)
        values, directions = groups.agreed(lambda: linalg.eigh(matrix, driver="evd"))
        scale = np.sqrt(self._samples.shape[1] / COLUMNS)
        return SeenCovariance(
            variances=np.where(values > 1e-13 * values[-1], values, 0.0),  # the rest is round-off
            directions=directions,
            reading_variances=matrix.diagonal().copy(),
            cross=functools.partial(self._cross, self._matrix, self._readings, used, noise),
            draws=scale * self._samples[:, :COLUMNS],
            draw_readings=scale * noise.whiten(self._readings[used, :COLUMNS]),
            groups=groups,
        )

    def _cross(
        self,
        matrix: sparse.csr_array | None,
        readings: Array,
        used: np.ndarray,
        noise: Noise,
        weights: Array,
    ) -> Array:
        spread = np.zeros((len(used), weights.shape[1]))
        spread[used] = noise.whiten_transposed(weights)
        if matrix is not None:
            return self._prior.covariance(matrix.T @ spread)
        return self._samples @ (readings.T @ spread)

    def _exact_matrix(self) -> Array:
        matrix = self._matrix
        groups = self._setup.groups
        assert matrix is not None
        share = groups.share(matrix.shape[0])
        mine = np.empty((len(share), matrix.shape[0]))
        for part in blocks.batches(len(share), blocks.BATCH):
            rows = matrix[share.start + part.start : share.start + part.stop]
            mine[part] = (matrix @ self._prior.covariance(rows.T.toarray())).T
        return groups.stack(total(groups.mesh, mine))

    def _slopes(self, comparison: Comparison, samples: Array) -> Array:
        """Return the sensors' derivative along some samples, by differences if need be."""
        setup, observation = self._setup, comparison.observation
        sensors = observation.sensors
        if (matrix := matrix_of(sensors)) is not None:
            return total(setup.model.comm, matrix @ samples)
        principal = comparison.forecast[0].principal
        mean = principal.mean()
        sizes = setup.spread_of(mean).l2 + setup.variances(principal).l2
        known = (sizes > 0) & (self.traces > 0)
        lengths = np.sqrt(sizes[known] / self.traces[known]) if known.any() else np.ones(1)
        # A long step keeps the digits of a linear reading. A nonlinear one needs a short step.
        step = lengths.max() if is_linear(sensors) else _DIFFERENCE * lengths.min()
        block = np.hstack([mean, mean + step * samples[:, setup.groups.part(samples.shape[1])]])
        with together(setup.groups.peers):
            readings = sensors.observe(block, observation.time)
        slopes = np.nan_to_num((readings[:, 1:] - readings[:, :1]) / step, posinf=0.0, neginf=0.0)
        return setup.groups.gather(slopes)
