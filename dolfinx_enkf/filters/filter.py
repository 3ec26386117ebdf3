"""What every filter takes and offers."""

import copy
import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.ensembles.covariance import Covariance
from dolfinx_enkf.ensembles.ensemble import Levels
from dolfinx_enkf.ensembles.setup import Setup
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.analysis.hooks import Hook, Hooks
from dolfinx_enkf.filters.analysis.localisation import Localisation
from dolfinx_enkf.filters.analysis.updates import Stochastic, Update
from dolfinx_enkf.filters.cycle import Cycle, Memory, Row, Start
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.guards import arguments, stream
from dolfinx_enkf.filters.guards.memory import check_memory
from dolfinx_enkf.filters.guards.quality import Outliers
from dolfinx_enkf.filters.inflation.classical import Inflation
from dolfinx_enkf.filters.inflation.hybrid import Hybrid
from dolfinx_enkf.filters.released import CorrectionStep, PredictionStep
from dolfinx_enkf.filters.smoothers import running as smoothers
from dolfinx_enkf.filters.smoothers.result import Calibration
from dolfinx_enkf.levels.surrogate import Surrogate
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Groups, abort_on_uncaught_error
from dolfinx_enkf.priors.parameters import ParameterNoise
from dolfinx_enkf.priors.prior import Prior


class Filter(ABC):
    """An ensemble Kalman filter on one or more levels. A subclass writes :meth:`covariance`.

    Args:
        model: The model.
        sensors: What is observed.
        prior: The distribution of the initial state. A steady model needs none.
        members: The size of each level, full order first.
        seed: Fixes the result, whatever the number of ranks.
        surrogate: The cheap levels' model: a basis, a ``CoarseMesh`` or a ``CheapModel``. The
            default is ``AdaptiveBasis(1e-3)``, with ten times the tolerance on each further level.
        inflation: One inflation, a list, or ``None``. By default ``Hybrid()``, unless the filter
            is as published.
        analysis: ``Stochastic()``, which is the default, or ``SquareRoot()``.
        localisation: ``GaspariCohn(radius)``, or ``AdaptiveLocalisation()``.
        model_noise: A prior that describes the model's error after one unit of time.
        after_analysis: ``Bounds``, a function that changes one member in place, or a list. It is
            applied to the prior's draws, and before every estimate.
        outliers: ``Outliers()`` rejects readings that are far from their forecast.
        max_failures: The share of a level's members that may fail, and be replaced, in a window.
        comm: All the ranks.
        published: ``True`` gives the paper's algorithm, with none of our additions but those that
            you ask for. ``False`` has them all. If it is not given, it is true when you give an
            ``inflation`` without :class:`Hybrid`.

    Attributes:
        any_space: As for :class:`Update`.
        prediction: The forecast step.
        correction: The analysis step.
        noise_factors: The factors on the noise levels, if :meth:`fit_noise` made this filter.

    Example:
        >>> class Finest(da.Filter):
        ...     def covariance(self, levels):
        ...         return da.cov(levels[0].principal)
        >>> *_, last = Finest(model, sensors, prior, members=8).assimilate(observations)
    """

    any_space = False

    def __init__(
        self,
        model: Dynamics,
        sensors: Sensors,
        prior: Prior | None = None,
        *,
        members: int | Sequence[int],
        seed: int = 0,
        surrogate: Surrogate | None = None,
        inflation: Inflation | Sequence[Inflation] | None = Hybrid(),  # noqa: B008  (safe to share)
        analysis: Update | None = None,
        localisation: Localisation | None = None,
        model_noise: Prior | None = None,
        after_analysis: Hook | Sequence[Hook] | None = None,
        outliers: Outliers | None = None,
        max_failures: float = 0.25,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        published: bool | None = None,
    ) -> None:
        abort_on_uncaught_error()
        prior = arguments.prior_for(model, prior)
        arguments.check_problem(model, sensors, prior, model_noise, comm)
        self.model = model
        self.sensors = sensors
        self.prior = prior
        self.comm = comm
        self.members = self._sizes(members)
        self.seed = checks.whole("seed", seed, 0)
        self.published, self.inflation = _variant(published, inflation)
        self._chosen_analysis = arguments.optional("analysis", analysis, Update)
        self.analysis = analysis or Stochastic()
        self.localisation = arguments.localisation(localisation)
        self.outliers = arguments.optional("outliers", outliers, Outliers)
        self.surrogate = arguments.surrogate_for(surrogate, model, len(self.members))
        self.model_noise = model_noise
        self.noise_factors: dict[str, float] = {}
        self._hooks = Hooks(after_analysis, model)
        strategies = [self, self.analysis, self.localisation, *self.inflation]
        self.setup = Setup(
            model,
            sensors,
            prior,
            Groups(comm, model.comm),
            self.covariance,
            published=self.published,
            lifted=self.published or arguments.needs_states(strategies),
        )
        arguments.check_run(self.setup, self.members, self.seed, self.analysis, self.inflation)
        for each in (model, *self.surrogate.cheap_models):
            arguments.check_partition(each, self.setup.groups)
            each.agree_on_method(comm)
        self.prediction = PredictionStep(
            setup=self.setup,
            surrogate=self.surrogate,
            model_noise=model_noise,
            parameters=ParameterNoise(model),
            max_failures=checks.within("max_failures", max_failures, 0.0, 1.0),
            recentre=self.recentre_forecast,
        )
        hybrid = any(isinstance(one, Hybrid) for one in self.inflation)
        self.correction = CorrectionStep(
            setup=self.setup,
            update=self.analysis,
            perturbation=self.perturbation,
            recentre=self.recentre,
            inflation=self.inflation,
            localisation=self.localisation,
            outliers=self.outliers,
            remedy="model noise" if hybrid else "the default inflation, inflation=Hybrid()",
            guarded=not (self.published or self.prediction.held_out),
            prediction=self.prediction,
        )
        full_order = self.surrogate.full_order_levels(len(self.members))
        local = localisation is not None and localisation.is_active
        check_memory(
            self.setup, self.members, full_order, self.cycle.sizes, hybrid=hybrid, localised=local
        )
        self.correction.taper_for(sensors)  # refuses sensors that cannot be localised

    @property
    def as_published(self) -> bool:
        """Another name for ``published``."""
        return self.published

    @as_published.setter
    def as_published(self, value: bool) -> None:
        self.published = value

    @abstractmethod
    def covariance(self, levels: Levels) -> Covariance:
        """Combine the levels into an estimate of the state's covariance."""

    def recentre(self, levels: Levels) -> Levels:
        """Adjust the levels after the update. By default they stay as they are."""
        return levels

    def recentre_forecast(self, levels: Levels) -> Levels:
        """Adjust the levels before the analysis. By default they stay as they are."""
        return levels

    def tolerance_share(self) -> float:
        """Return the share of the covariance's trace on which the basis tolerance is based."""
        return 1.0

    @property
    def perturbation(self) -> float:
        """The share of the sensors' error covariance with which data are perturbed."""
        return 1.0

    @property
    def cycle(self) -> Cycle:
        """The loop of forecasts and analyses, which the smoothers use too."""
        steps = self.prediction, self.correction, self._hooks
        return Cycle(self.setup, *steps, self.members, self.seed, self.tolerance_share())

    def assimilate(
        self,
        observations: Iterable[tuple[float, Any]],
        *,
        start: float | Estimate | State | None = None,
        keep_members: bool = True,
    ) -> Iterator[Estimate]:
        """Yield an estimate after each analysis.

        Args:
            observations: Pairs of a time and a value for each sensor, in order of time. They are
                read lazily. NaN means not measured. Where both have names, values go to the
                sensors by name.
            start: The time at which the prior holds, by default that of the first observation.
                Given an earlier estimate, or the state from :func:`read_checkpoint`, the run goes
                on from it, skips what it has seen, and counts a file's dates from its own origin.
            keep_members: ``False`` makes estimates small enough to keep by the thousand. They then
                give no forecasts or statistics.
        """
        first, rows = self.cycle.checked(observations, start)
        return self._run(first, rows, keep_members, stream.origin_of(observations))

    def smooth(
        self,
        observations: Iterable[tuple[float, Any]],
        *,
        lag: int | None = None,
        start: float | Estimate | State | None = None,
    ) -> Iterator[Estimate]:
        """Yield an estimate for each observation's time, given later data too.

        The diagnostics of each are the filter's, for that window's data.

        Args:
            observations: As for :meth:`assimilate`.
            lag: How many later windows count. The observations are then read lazily, and only that
                many estimates are held. By default the whole record counts, up to 5,000 windows.
            start: As for :meth:`assimilate`.

        Raises:
            ValueError: Before the run, if the estimates would not fit in memory.
        """
        return smoothers.smooth(self.cycle, observations, lag, start)

    def calibrate(
        self,
        observations: Iterable[tuple[float, Any]],
        *,
        start: float | Estimate | State | None = None,
        fit_noise: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: str | None = None,
    ) -> Calibration:
        """Return the parameters and the state at ``start``, given all the data.

        The members run through the record several times. Inflation is not used, and the analysis is
        a square root unless the filter was given one. :meth:`forecast` runs on from the result.

        Args:
            observations: As for :meth:`assimilate`.
            start: The same. An estimate's members take the place of the prior.
            fit_noise: Also estimate one factor on all the noise levels, from the misfit.
            checkpoint: A file that is written after each run through the record. If it exists, the
                calibration goes on from it, on any number of ranks.
            progress: As for :func:`record`.

        Raises:
            ConvergenceError: If too many members fail, or 60 runs are not enough.
        """
        file = None if checkpoint is None else (Path(checkpoint), self)
        return smoothers.calibrate(
            self.cycle, observations, start, self._chosen_analysis, fit_noise, file, progress
        )

    def fit_noise(
        self,
        observations: Iterable[tuple[float, Any]],
        *,
        start: float | None = None,
        keep: str | Sequence[str] = (),
        progress: str | None = None,
    ) -> Self:
        """Return a copy of this filter, with the noise levels that make the data likeliest.

        There is a factor for the sensors, for each term of ``model_noise``, and for each
        ``drift``. It makes about five passes, each with a run of the filter for every factor and
        one more. The default inflation is left out of those, as it would hide a low level.

        Args:
            observations: As for :meth:`assimilate`.
            start: The time at which the prior holds.
            keep: Levels to leave as they are: ``"sensors"``, ``"model noise"`` (numbered from 0
                if it is a sum), or ``"drift of NAME"``.
            progress: As for :func:`record`.
        """
        cycle, factors = smoothers.fit_noise(self.cycle, observations, start, keep, progress)
        fitted = self._with(cycle)
        fitted.noise_factors = factors
        return fitted

    def with_noise_times(self, factor: float) -> Self:
        """Return a copy with one factor on all noise levels, such as a calibration has fitted."""
        return self._with(smoothers.with_noise(self.cycle, checks.positive("factor", factor)))

    def forecast(
        self, estimate: Estimate | State, times: float | Iterable[float]
    ) -> Iterator[Estimate]:
        """Run ahead without data, and yield an estimate at each of ``times``.

        Args:
            estimate: Where to start: an estimate, or the state from :func:`read_checkpoint`.
            times: One time or several, in order, and none before that of ``estimate``.
        """
        cycle = self.cycle
        state = cycle.own(estimate)
        nothing = np.full(self.sensors.size, np.nan)
        rows = [(time, nothing) for time in (times if np.iterable(times) else [times])]
        checked = stream.checked(rows, self.setup, state.time, cycle.models, "the estimate's time")
        return self._run(state, checked, keep_members=True)

    def _run(
        self, state: Start, rows: Iterable[Row], keep_members: bool, memory: Memory = None
    ) -> Iterator[Estimate]:
        estimates = map(attrgetter("estimate"), self.cycle.windows(state, rows, memory))
        del state  # no name here may keep members alive
        yield from estimates if keep_members else map(partial(replace, state=None), estimates)

    def _with(self, cycle: Cycle) -> Self:
        """Return a copy of this filter that has a loop's sensors and model noise."""
        other = copy.copy(self)
        other.setup, other.sensors = cycle.setup, cycle.setup.sensors
        other.model_noise = cycle.prediction.model_noise
        vars(other).update(prediction=cycle.prediction, correction=cycle.correction)
        return other

    def _sizes(self, members: int | Sequence[int]) -> tuple[int, ...]:
        return arguments.level_sizes(members)


def _variant(published: bool | None, inflation: Any) -> tuple[bool, list[Inflation]]:
    """Return whether a filter is as published, and its inflations."""
    given = arguments.inflations(inflation)
    if checks.optional_flag("published", published) is None:
        return not any(isinstance(one, Hybrid) for one in given), given
    chosen = inflation is not inspect.signature(Filter).parameters["inflation"].default
    return bool(published), given if chosen or not published else []
