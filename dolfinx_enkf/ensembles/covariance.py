"""Estimates of the state's covariance, as weighted sums of ensemble covariances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_enkf.ensembles.ensemble import Ensemble
from dolfinx_enkf.ensembles.norms import Norms, Spread
from dolfinx_enkf.parallel import Array, Groups
from dolfinx_enkf.pde.kernels import blocks
from dolfinx_enkf.reduction.bases.inner import InnerProduct

_ROWS_AT_ONCE = 4096  # rows of the anomalies that are formed at a time, to bound the memory
_DEPENDENT = 1e-10  # an eigenvalue of a correlation matrix below this is round-off


@dataclass(frozen=True)
class Covariance:
    """A sum of terms ``weight * cov(ensemble)``. It is never formed as a matrix.

    Build one with :func:`cov`, ``+``, ``-`` and multiplication by numbers.

    Example:
        >>> fine, coarse = estimate.state.levels
        >>> telescoped = da.cov(fine.principal) - da.cov(fine.control) + da.cov(coarse.principal)
        >>> (variances,) = telescoped.diagonals()
    """

    terms: tuple[tuple[float, Ensemble], ...] = ()

    def __add__(self, other: "Covariance") -> "Covariance":
        weights: dict[Ensemble, float] = {}  # so that equal ensembles cancel exactly
        for weight, ensemble in self.terms + other.terms:
            weights[ensemble] = weights.get(ensemble, 0.0) + weight
        return replace(self, terms=tuple((w, e) for e, w in weights.items() if w))

    def __rmul__(self, factor: float) -> "Covariance":
        return replace(self, terms=tuple((factor * weight, e) for weight, e in self.terms))

    __mul__ = __rmul__

    def __sub__(self, other: "Covariance") -> "Covariance":
        return self + -1.0 * other

    @property
    def groups(self) -> Groups:
        """The ranks."""
        return self.terms[0][1].groups

    @property
    def definite(self) -> bool:
        """Whether it is sure to be positive semi-definite."""
        return all(weight >= 0 for weight, _ in self.terms)

    @property
    def sample_size(self) -> float:
        """The size of one ensemble whose covariance would be as noisy, with an exact surrogate."""
        sizes = {e.size for _, e in self.terms}  # a control ensemble cancels the one of its size
        weights = {n: sum(weight for weight, e in self.terms if e.size == n) for n in sizes}
        return sum(weights.values()) ** 2 / sum(w**2 / n for n, w in sorted(weights.items()))

    def of_readings(self, transform: Callable[[Array], Array]) -> Array:
        """Return the covariance matrix of linearly transformed readings: ``P`` in (11)."""
        parts = []
        for weight, e in self.terms:
            if (slopes := _slopes(e)) is not None:
                y = transform(slopes)
                parts.append(y @ (weight / (e.size - 1) * e.moments) @ y.T)
            else:
                y = transform(e.reading_anomalies)
                parts.append(weight / (e.size - 1) * (y @ y.T))
        return self.groups.sum(sum(parts))

    def reading_variances(self) -> Array:
        """Return the variance of each reading."""
        parts = (w / (e.size - 1) * (e.reading_anomalies**2).sum(axis=1) for w, e in self.terms)
        return self.groups.sum(sum(parts))

    def with_readings(self, transform: Callable[[Array], Array]) -> Array:
        """Return the covariance of the state with transformed readings: ``Q`` in (10)."""
        result = None
        for weight, e in self.terms:
            slopes = _slopes(e)
            y = weight / (e.size - 1) * transform(e.reading_anomalies if slopes is None else slopes)
            if result is None:
                result = np.zeros((e.rows, len(y)))
            if e.frame is None:
                centre = e.centre
                for some in blocks.batches(len(result), _ROWS_AT_ONCE):
                    result[some] += (e.values[some] - centre[some]) @ y.T
            else:
                cross = (e.anomalies if slopes is None else e.moments) @ y.T
                e.add_lifted(result, self.groups.sum(cross))
        return self.groups.sum(result)

    def reading_span(self, most: int) -> Array | None:
        """Return columns that span the readings' anomalies, unless that takes over ``most``."""
        ensembles = sorted((e for _, e in self.terms), key=lambda e: len(e.values))
        # Frames from one basis are nested, so the largest spans the others.
        spans = {e.basis or e: e.frame_readings for e in ensembles if e.frame_readings is not None}
        framed = list(spans.values())
        rest = [e for e in ensembles if e.frame_readings is None]
        if sum(f.shape[1] for f in framed) + sum(e.size for e in rest) > most:
            return None
        return np.hstack([*framed, *(self.groups.gather(e.reading_anomalies) for e in rest)])

    def diagonals(self, inners: Sequence[InnerProduct] = ()) -> Array:
        """Return the diagonal of the covariance ``C``, then that of ``M C`` for each inner product.

        The sum of the diagonal of ``M C`` is the trace of ``C`` in that inner product.
        """
        return self.groups.sum(sum(w / (e.size - 1) * e.diagonals(inners) for w, e in self.terms))

    def spread(self, norms: Norms) -> Spread:
        """Return the variance of each row, and the trace of each part."""
        terms = (w / (e.size - 1) * np.append(*e.widths(norms)) for w, e in self.terms)
        pointwise, traces = np.split(self.groups.sum(sum(terms)), [self.terms[0][1].rows])
        return norms.spread(pointwise, traces.reshape(2, -1))

    def with_other_terms(self, gain: Any) -> Any:
        """Turn the gain of the ensembles' terms into that of the whole covariance.

        They are the same, unless a subclass adds a term that is no ensemble's.
        """
        return gain


def cov(ensemble: Ensemble | None) -> Covariance:
    """Return an ensemble's sample covariance. That of a missing control ensemble is zero."""
    return Covariance(() if ensemble is None else ((1.0, ensemble),))


def inverse_root(matrix: Array) -> Array:
    """Return ``R`` with ``Rᵀ matrix R = I``, leaving out quantities that repeat the others.

    The quantities may have any units.
    """
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    kept = values > _DEPENDENT
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / scales[:, None])


def _slopes(ensemble: Ensemble) -> Array | None:
    """Return the readings of the frame, if they are known and fewer than every group's members.

    All groups must choose alike, because an ensemble's means are collective.
    """
    fewest = ensemble.size // ensemble.groups.peers.size
    return ensemble.frame_readings if len(ensemble.values) < fewest else None
