"""The covariance of the observation errors."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from dolfinx_enkf.parallel import Array


class Noise:
    """Gaussian errors with the given standard deviations and, optionally, correlations."""

    def __init__(self, std: Array, correlation: Array | None = None) -> None:
        self.std = std
        self.correlation = correlation

    @classmethod
    def checked(cls, size: int, std: ArrayLike | None, covariance: ArrayLike | None) -> "Noise":
        """Build from a user's arguments, of which exactly one is given."""
        if (std is None) == (covariance is None):
            raise ValueError("give the noise level as either std or covariance")
        if covariance is not None:
            matrix = np.array(covariance, dtype=float)
            if matrix.shape != (size, size):
                raise ValueError(f"covariance must have shape ({size}, {size}), got {matrix.shape}")
            if np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
                levels = np.sqrt(np.diag(matrix))
                correlation = matrix / np.outer(levels, levels)
                if (
                    np.allclose(correlation, correlation.T)
                    and linalg.eigvalsh(correlation)[0] > 1e-14
                ):
                    return cls(levels, correlation)
            raise ValueError("the noise covariance must be symmetric and positive definite")
        levels = np.array(std, dtype=float)
        if levels.shape not in ((), (size,)):
            raise ValueError(
                f"std must be a number or one per reading ({size}), got {levels.shape}"
            )
        if (bad := levels[~(np.isfinite(levels) & (levels > 0))]).size:
            kind = "negative" if bad[0] < 0 else "zero" if bad[0] == 0 else "not finite"
            raise ValueError(
                f"the noise level std must be positive, but {bad[0]:g} is {kind}. For nearly exact "
                "data give a small value, such as 1e-6 of the signal"
            )
        return cls(np.full(size, levels))

    def subset(self, kept: np.ndarray) -> "Noise":
        """Return the errors of the readings in a mask."""
        if kept.all():
            return self
        correlation = None if self.correlation is None else self.correlation[np.ix_(kept, kept)]
        return Noise(self.std[kept], correlation)

    def joined(self, other: "Noise") -> "Noise":
        """Return these errors followed by independent other ones."""
        std = np.concatenate([self.std, other.std])
        if self.correlation is None and other.correlation is None:
            return Noise(std)
        parts = (
            np.eye(len(n.std)) if n.correlation is None else n.correlation for n in (self, other)
        )
        return Noise(std, linalg.block_diag(*parts))

    def whiten(self, block: Array) -> Array:
        """Return ``L⁻¹ block``, where the covariance is ``L Lᵀ``."""
        block = block / self.std[:, None]
        if self.correlation is None:
            return block
        return np.asarray(linalg.solve_triangular(self._factor, block, lower=True))

    def whiten_transposed(self, block: Array) -> Array:
        """Return ``L⁻ᵀ block``."""
        if self.correlation is not None:
            block = linalg.solve_triangular(self._factor, block, lower=True, trans="T")
        return block / self.std[:, None]

    def sample(self, rng: np.random.Generator) -> Array:
        """Draw one error for every reading."""
        white = rng.standard_normal(len(self.std))
        return self.std * (white if self.correlation is None else self._factor @ white)

    @property
    def log_determinant(self) -> float:
        """The logarithm of the covariance's determinant."""
        factor = 1.0 if self.correlation is None else np.diag(self._factor)
        return float(2 * np.log(self.std * factor).sum())

    @functools.cached_property
    def _factor(self) -> Array:
        return np.asarray(linalg.cholesky(self.correlation, lower=True))


class WiderNoise(Noise):
    """Some errors, plus others whose whitened covariance is computed on first use."""

    def __init__(self, noise: Noise, extra: Callable[[], Array]) -> None:
        super().__init__(noise.std, noise.correlation)
        self._extra = extra

    def whiten(self, block: Array) -> Array:
        return self._inverse_root @ super().whiten(block)

    def whiten_transposed(self, block: Array) -> Array:
        return super().whiten_transposed(self._inverse_root @ block)

    @functools.cached_property
    def _inverse_root(self) -> Array:
        values, vectors = linalg.eigh(self._extra())
        return np.asarray((vectors / np.sqrt(1 + values.clip(0))) @ vectors.T)
