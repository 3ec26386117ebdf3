"""The loop that all the filters share."""

import math
import time as clock
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_enkf import checks
from dolfinx_enkf.dynamics import Dynamics
from dolfinx_enkf.filters import arguments, stream
from dolfinx_enkf.filters.analysis import Analysis
from dolfinx_enkf.filters.covariance import Covariance
from dolfinx_enkf.filters.ensemble import Ensemble, Level, Levels
from dolfinx_enkf.filters.estimate import Diagnostics, Estimate, output_moments, reading_moments
from dolfinx_enkf.filters.gain import Gain, Taper
from dolfinx_enkf.filters.hooks import Hook, on_blocks
from dolfinx_enkf.filters.hybrid import Hybrid
from dolfinx_enkf.filters.inflation import Inflation
from dolfinx_enkf.filters.localisation import GaspariCohn
from dolfinx_enkf.filters.prediction import Prediction, Report
from dolfinx_enkf.filters.quality import Outliers, watch_divergence
from dolfinx_enkf.filters.setup import Setup, Spread
from dolfinx_enkf.filters.state import State
from dolfinx_enkf.filters.updates import Stochastic, Update
from dolfinx_enkf.observations.sensors import Sensors
from dolfinx_enkf.parallel import Array, Groups, Streams, abort_on_uncaught_error, together
from dolfinx_enkf.priors.prior import ParameterNoise, Prior
from dolfinx_enkf.reduction.basis import Basis
from dolfinx_enkf.reduction.surrogates import AdaptiveBasis, FullOrder, Surrogate

_HYBRID = Hybrid()


class Filter(ABC):
    """An ensemble Kalman filter on one or more levels. A subclass writes :meth:`covariance`.

    Args:
        model: The model.
        sensors: What is observed.
        prior: The distribution of the initial state.
        members: The size of each level, full order first.
        seed: Fixes the result, whatever the number of ranks.
        surrogate: Chooses the reduced levels' basis. By default ``AdaptiveBasis(1e-3)``, with a
            tolerance ten times larger on each further level.
        inflation: One inflation or a list. ``None`` gives the filter as published.
        analysis: ``Stochastic()``, which is the default, or ``SquareRoot()``.
        localisation: A taper such as ``GaspariCohn(radius)``.
        model_noise: A prior that describes the model's error after one unit of time.
        after_analysis: ``Bounds``, a function that changes one member in place, or a list.
        outliers: ``Outliers()`` rejects readings that are far from their forecast.
        max_failures: The share of a level's members that may fail, and be replaced, in a window.
        comm: All the ranks.

    Attributes:
        as_published: Whether the inflation leaves out :class:`Hybrid`. Then the other defaults are
            the paper's too.
        perturbation: The share of the sensors' error covariance with which data are perturbed.
    """

    perturbation = 1.0

    def __init__(
        self,
        model: Dynamics,
        sensors: Sensors,
        prior: Prior,
        *,
        members: int | Sequence[int],
        seed: int = 0,
        surrogate: Surrogate | None = None,
        inflation: Inflation | Sequence[Inflation] | None = _HYBRID,
        analysis: Update | None = None,
        localisation: GaspariCohn | None = None,
        model_noise: Prior | None = None,
        after_analysis: Hook | Sequence[Hook] | None = None,
        outliers: Outliers | None = None,
        max_failures: float = 0.25,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        abort_on_uncaught_error()
        arguments.check_problem(model, sensors, prior, model_noise)
        self.model, self.sensors, self.prior, self.comm = model, sensors, prior, comm
        self.members, self.seed = self._sizes(members), checks.whole("seed", seed, 0)
        self.inflation = arguments.listed("inflation", inflation, Inflation)
        self.as_published = not any(isinstance(one, Hybrid) for one in self.inflation)
        self.analysis = arguments.optional("analysis", analysis, Update) or Stochastic()
        self.localisation = arguments.optional("localisation", localisation, GaspariCohn)
        self.outliers = arguments.optional("outliers", outliers, Outliers)
        self.model_noise = model_noise
        reduced = len(self.members) - 1
        default = (
            AdaptiveBasis(np.geomspace(1e-3, min(10.0 ** (reduced - 4), 0.1), reduced).tolist())
            if reduced
            else FullOrder()
        )
        self.surrogate = arguments.optional("surrogate", surrogate, Surrogate) or default
        first_reduced = arguments.first_reduced_level(self.surrogate, model, len(self.members))
        self._hooks = [
            on_blocks(hook, model)
            for hook in arguments.listed("after_analysis", after_analysis, object)
        ]
        self.setup = Setup(model, sensors, prior, Groups(comm, model.comm), self.covariance)
        arguments.check_run(self.setup, self.members, self.seed, self.analysis, self.inflation)
        self._taper = None
        if self.localisation is not None and self.localisation.radius < math.inf:
            places = sensors.positions
            self._taper = (
                self.localisation(model.positions, places),
                self.localisation(places, places),
            )
        shortcut = self.surrogate.shortcut
        self.prediction = Prediction(
            self.setup,
            self.surrogate,
            first_reduced,
            model_noise,
            ParameterNoise(model),
            not self.as_published if shortcut is None else shortcut,
            checks.within("max_failures", max_failures, 0.0, 1.0),
        )

    @abstractmethod
    def covariance(self, levels: Levels) -> Covariance:
        """Combine the levels into an estimate of the state's covariance."""

    def recentre(self, levels: Levels) -> Levels:
        """Adjust the levels after the update. By default they stay as they are."""
        return levels

    def tolerance_share(self) -> float:
        """Return the share of the covariance's trace on which the basis tolerance is based."""
        return 1.0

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
                read lazily. NaN means not measured.
            start: The time at which the prior holds, by default that of the first observation.
                Given an earlier estimate, the run goes on from it, and skips what it has seen.
            keep_members: ``False`` makes estimates small enough to keep by the thousand. They then
                give no forecasts or statistics.
        """
        state = start.kept() if isinstance(start, Estimate) else start
        time = None if state is None or isinstance(state, State) else checks.finite("start", state)
        rows = stream.checked(observations, self.sensors.size, self.model, time, self.comm)
        if isinstance(state, State):
            self._check_own(state)
            return self._run(state, (row for row in rows if row[0] > state.time), keep_members)
        return self._run(time, rows, keep_members)

    def forecast(self, estimate: Estimate, times: float | Iterable[float]) -> Iterator[Estimate]:
        """Run ahead from an estimate without data, and yield an estimate at each of ``times``."""
        state = self._check_own(estimate.kept())
        nothing = np.full(self.sensors.size, np.nan)
        rows = [(time, nothing) for time in (times if isinstance(times, Iterable) else [times])]
        checked = stream.checked(rows, self.sensors.size, self.model, state.time, self.comm)
        return self._run(state, checked, keep_members=True, ahead=True)

    def _run(
        self,
        state: State | float | None,
        rows: Iterable[tuple[float, Array]],
        keep_members: bool,
        ahead: bool = False,
    ) -> Iterator[Estimate]:
        watch = self.setup.watch
        for time, data in rows:
            began, report = clock.perf_counter(), Report()
            if not isinstance(state, State):
                state = self._initial(
                    time if state is None else state, forecast_next=state not in (None, time)
                )
            if ahead or np.isnan(data).all():  # no analysis will account for what is unresolved
                state = (
                    self._adjusted(state.widened(self.seed))
                    if state.unresolved is not None
                    else state
                )
            if time > state.time:
                state, report = self.prediction(state, time, Streams(self.seed, state.window))
            with watch("analysis"):
                state, diagnostics = self._analyse(state, data)
            with watch("estimate"):
                state, spread = self._measured(state)
                mean, variance = output_moments(self.setup, state, spread, self.seed)
            PETSc.garbage_cleanup(self.model.comm)
            yield Estimate(
                **vars(diagnostics),
                time=time,
                window=state.window - 1,
                spread=self.setup.l2(spread),
                basis_sizes=report.sizes or (state.basis.sizes if state.basis else ()),
                surrogate_steps=report.means,
                replaced=report.replaced,
                full_order_steps=report.full_order_steps,
                seconds=clock.perf_counter() - began,
                stage_seconds=watch.read(),
                state=state if keep_members else None,
                _setup=self.setup,
                _seed=self.seed,
                _mean=mean,
                _variance=variance,
            )

    def _initial(self, time: float, forecast_next: bool) -> State:
        """Draw the ensembles. All start in the full space, unless the filter has no other level."""
        groups, parameters, ensembles = self.setup.groups, self.prediction.parameters, []
        for number, size in enumerate(self.members):
            rngs = Streams(self.seed).generators(f"prior {number}", groups.share(size))
            with together(groups.peers):
                block = self.prior.mean[:, None] + self.prior.deviations(rngs)
                block = self.model.constrain(parameters.add(block, rngs, parameters.stds), time)
            ensembles.append(Ensemble(groups, size, block))
        state = self._adjusted(
            State(time, 0, [*(Level(e, e) for e in ensembles[:-1]), Level(ensembles[-1])])
        )
        if self.as_published and self.model_noise is None and not self.inflation:
            arguments.check_spread(self.setup, ensembles[0])
        if forecast_next or self.prediction.first_reduced == 0:
            state = self._measured(state)[0]
        if self.prediction.first_reduced == 0 and state.basis is not None:
            only = state.levels[0].principal.onto(
                state.basis, state.basis.size, self.model.offset(time)
            )
            state = replace(state, levels=[Level(only)])
        return state

    def _analyse(self, state: State, data: Array) -> tuple[State, Diagnostics]:
        setup, memory = self.setup, dict(state.memory)
        levels = [level.map(lambda e: setup.observe(e, state.time)) for level in state.levels]
        predicted, std = reading_moments(setup, levels)
        innovation, rejected = data - predicted, np.zeros(len(data), dtype=bool)
        if self.outliers is not None:
            rejected = self.outliers(innovation / np.hypot(std, self.sensors.std), memory)
        used = np.isfinite(data) & ~rejected
        diagnostics = Diagnostics(
            predicted, std, innovation, rejected, surrogate_error=setup.distance(levels[0])
        )
        streams, state = (
            Streams(self.seed, state.window),
            replace(state, window=state.window + 1, memory=memory),
        )
        if not used.any():
            return state, diagnostics

        levels = [level.map(lambda e: e.reading_only(used)) for level in levels]
        noise, taper = self.sensors.noise.subset(used), None
        if self._taper is not None:
            taper = Taper(
                self._taper[0][:, used],
                self._taper[1][np.ix_(used, used)],
                self.model.constrain_changes,
            )
        gain = Gain(self.covariance(levels), noise, taper)
        updated = [
            self.analysis(level, number, gain, data[used, None], streams, self.perturbation)
            for number, level in enumerate(levels)
        ]
        whitened = noise.whiten(innovation[used, None])[:, 0]
        analysis = Analysis(
            setup,
            state.time,
            streams,
            used,
            levels,
            gain,
            whitened,
            self.recentre(updated),
            memory,
            dict(state.fields),
        )
        for inflation in self.inflation:
            inflation(analysis)

        chi2, speak = analysis.chi2 / used.sum(), self.comm.rank == 0
        diagnostics = replace(
            diagnostics,
            chi2=float(chi2),
            log_likelihood=gain.log_likelihood(analysis.chi2, analysis.log_determinant),
            diverged=watch_divergence(
                chi2, used.sum(), state.time, memory, speak=speak, hybrid=not self.as_published
            ),
        )
        state = replace(
            state, levels=analysis.levels, unresolved=analysis.unresolved, fields=analysis.fields
        )
        return self._adjusted(state), diagnostics

    def _adjusted(self, state: State) -> State:
        """Apply the user's hooks to every member."""

        def adjust(ensemble: Ensemble) -> Ensemble:
            block = ensemble.lift(ensemble.values)
            with together(self.setup.groups.peers):
                for hook in self._hooks:
                    block = hook(block, state.time)
                return ensemble.with_states(self.model.constrain(block, state.time))

        return (
            replace(state, levels=[x.map(adjust) for x in state.levels]) if self._hooks else state
        )

    def _measured(self, state: State) -> tuple[State, Spread]:
        """Measure the spread, and set from it the weights, the tolerance and the first basis."""
        setup, basis, first = self.setup, state.basis, state.weights is None
        spread = setup.spread(state.levels)
        if state.unresolved is not None:
            spread += setup.spread_of(state.unresolved)
        weights = setup.weights(spread, state.levels[0].principal.mean(), state.weights)
        if basis is not None and not np.array_equal(weights, state.weights):  # type: ignore[arg-type]
            basis = Basis.spanning(basis.modes, setup.inner_product(weights), basis.sizes)
        variance = self.tolerance_share() * setup.weighted_trace(spread, weights)
        state = replace(state, basis=basis, weights=weights, variance=variance)
        return self.prediction.with_first_basis(state) if first else state, spread

    def _sizes(self, members: int | Sequence[int]) -> tuple[int, ...]:
        return arguments.level_sizes(members)

    def _check_own(self, state: State) -> State:
        first = state.levels[0].principal
        if (
            tuple(x.principal.size for x in state.levels) != self.members
            or len(first.mean()) != self.model.size
        ):
            raise ValueError("the estimate comes from a filter with another model or other members")
        return state
