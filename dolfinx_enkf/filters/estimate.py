"""What a filter reports after each analysis."""

import math
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.norms import Spread
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.moments import output_moments, reading_moments
from dolfinx_enkf.levels.segment import Report
from dolfinx_enkf.observations.quantities import as_sensors
from dolfinx_enkf.observations.sensors import Sensors, sensors_at
from dolfinx_enkf.parallel import Array, total
from dolfinx_enkf.priors.parameters import ParameterNoise


@dataclass(frozen=True)
class Diagnostics:
    """How the data compared with the forecast. None of it needs the truth.

    Attributes:
        predicted: The mean forecast of each reading.
        predicted_std: The ensemble's standard deviation of that forecast, without sensor noise.
        innovation: The data less ``predicted``; NaN where nothing was measured.
        rejected: Which readings were rejected as outliers.
        chi2: The innovation's χ² per reading, which is near 1 in a well-tuned filter.
        log_likelihood: The log-density of the readings used, given all earlier ones.
        surrogate_error: The root mean square L2 error of the surrogate in the last forecast: on
            the held-out members or on the control members, whichever is larger.
        diverged: Whether the recent values of ``chi2`` are far too large.
    """

    predicted: Array
    predicted_std: Array
    innovation: Array
    rejected: np.ndarray
    chi2: float = math.nan
    log_likelihood: float = 0.0
    surrogate_error: float = 0.0
    diverged: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Diagnostics):
    """The state at one time, with its uncertainty and :class:`Diagnostics`.

    It stays valid after the filter has moved on. Call its methods on all ranks, or on none.

    Attributes:
        time: When it holds.
        window: How many analyses came before this one.
        spread: The square root of the covariance's trace in L2: the expected error of the mean.
        basis_sizes: The size of each reduced level's basis in the last forecast, or zero if
            it used none.
        surrogate_steps: How each was advanced: ``"linear"``, ``"hyper-reduced"``, ``"exact"``,
            ``"full order"``, ``"coarse mesh"`` or the name of a :class:`CheapModel`.
        repairs: What was done there about a basis that failed on the held-out members.
        replaced: How many members failed in the last forecast, and were replaced.
        full_order_steps: Its full-order steps, summed over the members.
        seconds: The wall time of the window, without the time spent waiting for data.
        stage_seconds: The same by stage.
        state: The filter's state, or ``None`` if the members were not kept.

    Example:
        >>> mean, std = estimate.statistics(model.u * ufl.dx)
        >>> at_sensors = sensors(estimate.mean)
    """

    time: float = 0.0
    window: int = 0
    spread: float = 0.0
    basis_sizes: tuple[int, ...] = ()
    surrogate_steps: tuple[str, ...] = ()
    replaced: int = 0
    full_order_steps: int = 0
    seconds: float = 0.0
    stage_seconds: Mapping[str, float] = field(default_factory=dict)
    state: State | None = None
    repairs: tuple[str, ...] = ()
    _setup: Setup = field(kw_only=True)
    _seed: int = field(kw_only=True)
    _mean: Array = field(kw_only=True)
    _variance: Array = field(kw_only=True)
    # A parallel function holds two of MPI's few communicators, so we do not keep any alive.
    _wrapped: weakref.WeakValueDictionary[str, Any] = field(
        default_factory=weakref.WeakValueDictionary
    )

    def __repr__(self) -> str:
        return (
            f"Estimate(time={checks.time_text(self.time)}, spread={self.spread:.3g}, "
            f"basis_size={self.basis_size})"
        )

    @property
    def mean(self) -> Any:
        """The estimate of the state: a function, a list of them, or an array for a NumPy model."""
        return self._wrap("mean", self._mean)

    @property
    def std(self) -> Any:
        """The standard deviation of each unknown, of the same type as ``mean``."""
        return self._wrap("std", np.sqrt(self._variance))

    @property
    def outputs(self) -> tuple[Array, Array]:
        """This rank's rows of ``mean`` and ``std``, as columns of :meth:`Dynamics.outputs`."""
        return self._mean, np.sqrt(self._variance)

    @property
    def parameters(self) -> dict[str, tuple[Any, Any]]:
        """Each unknown parameter's mean and standard deviation, by name."""
        return self._setup.model.parameter_moments(self._mean, self._variance)

    @property
    def prior_parameters(self) -> dict[str, tuple[Any, Any]]:
        """The same as :attr:`parameters`, before any data."""
        model = self._setup.model
        moments = np.zeros((2, model.output_size))
        moments[:, model.output_rows] = self._setup.prior.mean, ParameterNoise.variances(model)
        return model.parameter_moments(*moments)

    @property
    def sensors(self) -> Sensors:
        """The filter's sensors, as they stand at this time."""
        return sensors_at(self._setup.sensors, self.time)

    @property
    def basis_size(self) -> int:
        """The size of the finest reduced basis, or zero if there is none."""
        return max(self.basis_sizes, default=0)

    def error(self, truth: Any) -> float:
        """Return the L2 distance of the mean from a known state, in the norm of ``spread``."""
        model = self._setup.model
        gap = self._mean[model.output_rows] - model.unwrap(truth)
        return self._setup.norm(gap[:, None])

    def statistics(self, quantity: Any) -> tuple[Any, Any]:
        """Return the mean and standard deviation of a functional of the state.

        Args:
            quantity: A UFL integral of ``u``, a list of them, sensors, or a function that takes a
                state. A single integral or value gives numbers, and the others give arrays.
        """
        setup = self._setup
        sensors = sensors_at(as_sensors(setup.model, quantity, self.mean), self.time)
        if sensors.model is not setup.model:
            raise ValueError("the sensors were built on another model than the filter's")
        if np.any(sensors.over):
            raise ValueError("an estimate holds one instant, so it cannot give a mean over time")
        levels = self.kept().widened(self._seed).levels
        levels = [level.map(lambda e: setup.observe(e, self.time, sensors)) for level in levels]
        mean, std = reading_moments(setup, levels)
        single = sensors.size == 1 and not isinstance(quantity, Sensors | list | tuple)
        return (float(mean[0]), float(std[0])) if single else (mean, std)

    def rank_histogram(self, truth: Any) -> np.ndarray:
        """Count the unknowns by how many principal members lie below the truth.

        Summed over many windows, the counts are flat if the spread is right.
        """
        members, values = self._by_rows(truth)
        counts = np.bincount((members < values).sum(axis=1), minlength=members.shape[1] + 1)
        return total(self._setup.groups.world, counts).astype(int)

    def crps(self, truth: Any) -> float:
        """Return the principal members' mean continuous ranked probability score per unknown."""
        members, values = self._by_rows(truth)
        size = members.shape[1]
        apart = np.sort(members - values, axis=1) @ (2 * np.arange(size) - size + 1) / size**2
        scores = np.abs(members - values).mean(axis=1) - apart
        sums = total(self._setup.groups.world, [scores.sum(), len(scores)])
        return float(sums[0] / sums[1]) if sums[1] else math.nan

    def kept(self) -> State:
        """Return the filter's state, or raise a ``ValueError`` if it was not kept."""
        if self.state is None:
            raise ValueError("this estimate has no members: assimilate with keep_members=True")
        return self.state

    def _by_rows(self, truth: Any) -> tuple[Array, Array]:
        """Return all members and the truth for this rank's share of the rows that vary."""
        model = self._setup.model
        groups = self._setup.groups
        principal = self.kept().widened(self._seed).levels[0].principal
        rows = np.sort(model.state_rows)
        members = groups.transpose(principal.lift(principal.values)[rows])
        values = model.unwrap(truth)[rows[groups.share(len(rows))], None]
        varies = np.ptp(members, axis=1) > 1e-13 * np.abs(members).max(axis=1)
        return members[varies], values[varies]

    def _wrap(self, name: str, output: Array) -> Any:
        if self._setup.model.comm.size > 1:  # every rank must make the same collective calls
            return self._setup.model.wrap(output)
        if (wrapped := self._wrapped.get(name)) is None:
            wrapped = self._setup.model.wrap(output)
            with suppress(TypeError):  # a list has no weak reference
                self._wrapped[name] = wrapped
        return wrapped


def summarise(
    setup: Setup, seed: int, state: State, spread: Spread, diagnostics: Diagnostics, report: Report
) -> Estimate:
    """Return the estimate for a state that has been analysed and measured."""
    mean, variance = output_moments(setup, state, spread, seed)
    return Estimate(
        **vars(diagnostics),
        time=state.time,
        window=state.window - 1,
        spread=setup.l2(spread),
        basis_sizes=report.sizes or (state.basis.sizes if state.basis else ()),
        surrogate_steps=report.methods,
        repairs=report.repairs,
        replaced=report.replaced,
        full_order_steps=report.full_order_steps,
        state=state,
        _setup=setup,
        _seed=seed,
        _mean=mean,
        _variance=variance,
    )
