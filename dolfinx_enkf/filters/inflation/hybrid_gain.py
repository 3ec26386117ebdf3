"""The Kalman gain of the hybrid covariance ``α P + β B``."""

import functools

import numpy as np
from scipy import linalg

from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.filters.analysis.gain import Gain
from dolfinx_enkf.filters.inflation.likelihood import InnovationCovariance, Weights
from dolfinx_enkf.filters.inflation.static import SeenCovariance
from dolfinx_enkf.parallel import Array, together
from dolfinx_enkf.pde.kernels import blocks


class HybridGain(Gain):
    """A gain that any update can use. Only the ensemble's part of it is localised.

    A product with ``B`` costs two sparse solves for each column, and the eigenpairs cost the cube
    of the readings. So neither is formed before it is asked for, which all ranks must do alike.

    Args:
        plain: The gain of ``P``.
        static: ``B``, as the readings see it.
        weights: ``α`` and ``β``.
        widest: The largest ``α`` that was allowed.
        rows: The factor on each row of ``P Hᵀ``, which is ``α`` except for parameters.
        members: The ensembles of ``P``.
    """

    def __init__(
        self,
        plain: Gain,
        static: SeenCovariance,
        weights: Weights,
        widest: float,
        rows: Array,
        members: Covariance,
    ) -> None:
        self.noise = plain.noise
        self._plain = plain
        self._static = static
        self._weights = weights
        self._rows = rows[:, None]
        self._groups = members.groups
        self._members = sum(ensemble.size for _, ensemble in members.terms)
        self._restricted = {}
        spectra = (plain.variances, plain.directions), (static.variances, static.directions)
        self._inverse = InnovationCovariance.of(*spectra, widest, weights.static)

    def for_states(self, covariance: Covariance) -> Gain:
        return self._plain.for_states(covariance)

    @property
    def cross(self) -> Array:
        return self._state_by_readings @ self.directions

    def fit(self, innovation: Array) -> tuple[float, float]:
        return self._inverse.fitting(innovation)(self._weights.widening)

    def apply(self, ensemble: Ensemble, misfits: Array) -> Ensemble:
        return self._moved(ensemble, self._inverse.solve(self._weights.widening, misfits))

    def add(self, ensemble: Ensemble, amounts: Array, *more: Array) -> Ensemble:
        return self._moved(ensemble, np.linalg.multi_dot([self.directions, amounts, *more]))

    def _moved(self, ensemble: Ensemble, solved: Array) -> Ensemble:
        """Add ``Q @ solved``, by way of ``Q`` itself if it has fewer columns than the members."""
        if len(solved) < self._members:
            if (key := ensemble.space_key) not in self._restricted:
                self._restricted[key] = ensemble.restrict_shared(self._state_by_readings)
            change = self._restricted[key] @ solved
        else:
            change = np.empty(ensemble.values.shape)
            with together(self._groups.peers):
                for part in ensemble.pieces():
                    change[:, part] = ensemble.restrict(self._times(solved[:, part]))
        change += ensemble.values
        return ensemble.with_values(change)

    def _times(self, block: Array) -> Array:
        """Return ``Q = (α P + β B) Hᵀ`` times a block of weights on the whitened readings."""
        product = self._rows * (self._plain.cross @ (self._plain.directions.T @ block))
        if self._weights.static and block.size:
            product += self._weights.static * self._static.cross(block)
        return product

    @functools.cached_property
    def _state_by_readings(self) -> Array:
        groups = self._groups
        mine = np.eye(len(self.noise.std))[:, groups.part(len(self.noise.std))]
        columns = np.empty((len(self._rows), mine.shape[1]))
        with together(groups.peers):
            for part in blocks.affordable(groups.mesh, *columns.shape):
                columns[:, part] = self._times(mine[:, part])
        return groups.gather(columns)

    @functools.cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:  # type: ignore[override]
        terms = (self._weights.widening, self._plain), (self._weights.static, self._static)
        matrix = sum(w * (one.directions * one.variances) @ one.directions.T for w, one in terms)
        values, vectors = self._groups.agreed(lambda: linalg.eigh(matrix, driver="evd"))
        return values.clip(0), vectors
