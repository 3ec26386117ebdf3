"""Run a filter into a folder of results."""

import math
import os
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from dolfinx_enkf import checks
from dolfinx_enkf.ensembles.state import State
from dolfinx_enkf.filters.estimate import Estimate
from dolfinx_enkf.filters.filter import Filter
from dolfinx_enkf.filters.guards import stream
from dolfinx_enkf.io.history import history_row, reading_rows
from dolfinx_enkf.io.output.fields import FieldSeries
from dolfinx_enkf.io.output.folder import Folder
from dolfinx_enkf.io.output.settings import as_at_first, check_sensors, describe
from dolfinx_enkf.io.output.signals import StopRequests
from dolfinx_enkf.io.output.waiting import watched
from dolfinx_enkf.parallel import Groups, together
from dolfinx_enkf.progress import Progress, choose_style

type Truth = Callable[[float], Any] | Sequence[Any]


def record(
    enkf: Filter,
    observations: Iterable[tuple[float, Any]],
    out: str | os.PathLike[str],
    *,
    start: float | Estimate | State | None = None,
    truth: Truth | None = None,
    total: int | None = None,
    fields_every: int | None = 1,
    checkpoint_every: int | None = None,
    checkpoint_seconds: float | None = 300.0,
    resume: bool = False,
    overwrite: bool = False,
    settings: Mapping[str, Any] | None = None,
    progress: str | None = None,
) -> Iterator[Estimate]:
    """Yield the estimates of ``enkf.assimilate``, and write results and checkpoints on the way.

    Call it on all ranks. SIGTERM, SIGUSR1 and Ctrl-C end the run after the present window, or
    while it waits for data, with a checkpoint. There is also one after the first window and after
    the last. An unfinished run of this process gives up its folder to a later one.

    Args:
        enkf: The filter.
        observations: As for :meth:`Filter.assimilate`.
        out: The folder, which is made if need be.
        start: As for :meth:`Filter.assimilate`.
        truth: In a twin experiment, a function from the time to the true state, or a sequence
            with a state for each window. Error and spread are then relative to its L2 norm.
        total: The number of windows, for the time left. By default ``len(observations)``.
        fields_every: Windows between fields for ParaView, or ``None`` to write none.
        checkpoint_every: Windows between checkpoints.
        checkpoint_seconds: The wall time after which a window is followed by a checkpoint.
        resume: Go on from the folder's checkpoint, if it has one. Observations up to its time are
            skipped, so a run that had finished yields nothing. A late or corrected one gets a
            warning.
        overwrite: Replace earlier results. Other files in the folder are left alone.
        settings: Anything else to note in ``settings.json``.
        progress: ``"bar"``, ``"log"`` or ``"off"``. By default a bar on a terminal, else a log.

    Raises:
        FileExistsError: If the folder holds results that are neither resumed nor overwritten,
            or another run is writing to it.
        ValueError: If the run cannot be resumed. The folder is then left as it is.
    """
    if not isinstance(enkf, Filter):
        raise ValueError("record takes the filter first, then the observations and the folder")
    if resume and overwrite:
        raise ValueError("choose either resume or overwrite")
    if not (truth is None or callable(truth) or hasattr(truth, "__getitem__")):
        raise ValueError("truth must be a function of the time, or a state for each window")
    if not isinstance(settings or {}, Mapping):
        raise ValueError("settings must be a dictionary, such as vars(arguments)")
    if total is None and isinstance(observations, Sized):
        total = len(observations)
    if (
        isinstance(truth, Sized)
        and isinstance(observations, Sized)
        and len(truth) < len(observations)
    ):
        raise ValueError(f"truth has {len(truth)} states for {len(observations)} windows")
    plan = _Plan(
        truth,
        None if total is None else checks.whole("total", total, 0),
        _interval("fields_every", fields_every),
        _interval("checkpoint_every", checkpoint_every),
        math.inf
        if checkpoint_seconds is None
        else checks.positive("checkpoint_seconds", checkpoint_seconds, or_zero=True),
        enkf.setup.groups.agreed(lambda: choose_style(progress)),
    )
    recorder = _Recorder(enkf, Path(out), plan)
    folder = recorder.folder
    try:
        folder.claim()
        if not (resume or overwrite):
            folder.check_unused()
        state = folder.last_state() if resume else None
        if state is not None:
            check_sensors(folder.last_settings(), observations, enkf)
            state, observations = as_at_first(folder.first_settings(), state, observations, enkf)
        rows = recorder.rows(observations, state)
        estimates = enkf.assimilate(rows, start=start if state is None else state)
        described = describe(enkf, observations, settings or {})
        folder.take_over()
    except BaseException:
        folder.close()
        raise
    run = recorder.run(estimates, state, described)
    weakref.finalize(run, folder.close)  # a generator that was never started runs no clean-up
    return run


@dataclass(frozen=True)
class _Plan:
    truth: Truth | None
    total: int | None
    fields_every: int | None
    checkpoint_every: int | None
    checkpoint_seconds: float
    style: str


class _Recorder:
    def __init__(self, enkf: Filter, out: Path, plan: _Plan) -> None:
        self._requests = StopRequests(enkf.comm, self._save)
        self.folder = Folder(out, enkf, self._requests.close)
        self._enkf = enkf
        self._plan = plan
        self._groups = enkf.setup.groups
        self._series = None
        if plan.fields_every and enkf.model.on_mesh is not None:
            self._series = FieldSeries(out, enkf.model.on_mesh, self._groups)
        self._unsaved: State | None = None
        self._saved_at = -math.inf

    def rows(self, observations: Any, state: State | None) -> Iterable[tuple[float, Any]]:
        """Return the rows that the filter is to get. A resumed run leaves out those of its past."""
        enkf = self._enkf
        in_memory = isinstance(observations, Sequence) or hasattr(observations, "placed_on")
        in_memory = self._groups.agreed(lambda: in_memory)
        if in_memory and state is None:
            return observations  # type: ignore[no-any-return]
        rows = stream.checked(observations, enkf.setup, None, enkf.cycle.models)
        if not in_memory:
            rows = watched(rows, self._requests, self._groups, self._save)
        if state is None:
            return rows
        new = stream.after(rows, state.time, enkf.model.dt, self.folder.seen(state), enkf.comm)
        # An empty row at the checkpoint's time tells the filter that the next is not that one.
        return chain([(state.time, [math.nan] * enkf.sensors.size)], new)

    def run(
        self, estimates: Iterator[Estimate], state: State | None, settings: dict[str, Any]
    ) -> Iterator[Estimate]:
        # Nothing collective may happen on the way out: an exception may be on one rank only.
        plan = self._plan
        folder = self.folder
        comm = self._enkf.comm
        style = plan.style if comm.rank == 0 else "off"
        done = state.window if state else 0
        with (
            closing(folder),
            self._requests as requests,
            closing(Progress(style, done, plan.total)) as progress,
        ):
            folder.check_own()
            folder.is_busy = True
            if state is not None:
                when = checks.time_text(state.time)
                progress.say(f"Resuming {folder.path} after {done} windows, at time {when}")
            for number, estimate in enumerate(estimates):
                if not number:  # only now is it worth giving up earlier results
                    if state is not None:
                        folder.warn_of_gap(state, estimate.time)
                    folder.begin(state, settings)
                row = self._write(estimate)
                figures = {name: float(row[name]) for name in ("error", "spread")}
                figures["basis"] = estimate.basis_size or math.nan
                progress.update(
                    estimate.window + 1, figures, f"time {checks.time_text(estimate.time)}"
                )
                folder.is_busy = False
                with requests.paused():
                    yield estimate
                folder.check_own()
                folder.is_busy = True
                self._unsaved = estimate.kept()
                if self._checkpoint_is_due(self._unsaved):
                    self._save()
                if requests.agreed():
                    break
            self._save()
            if signal := requests.agreed():
                progress.say(f"Stopped by {signal.name}. Resume {folder.path} to go on")
                raise requests.stop(signal)

    def _save(self, groups: Groups | None = None) -> None:
        if self._unsaved is not None:
            self.folder.save(self._unsaved, groups or self._groups)
            self._unsaved = None
            self._saved_at = time.monotonic()

    def _checkpoint_is_due(self, state: State) -> bool:
        plan = self._plan
        waited = time.monotonic() - self._saved_at
        counted = plan.checkpoint_every is not None and state.window % plan.checkpoint_every == 0
        return counted or self._groups.agreed(lambda: waited >= plan.checkpoint_seconds)

    def _write(self, estimate: Estimate) -> dict[str, Any]:
        parameters = estimate.parameters
        every = self._plan.fields_every
        row = history_row(estimate, parameters, *self._error_and_norm(estimate))
        if self._series is not None and every and estimate.window % every == 0:
            self._series.add(estimate, parameters)
        self.folder.add(row, reading_rows(estimate, self._enkf.sensors.std))
        return row

    def _error_and_norm(self, estimate: Estimate) -> tuple[float, float | None]:
        truth = self._plan.truth
        setup = self._enkf.setup
        if truth is None:
            return math.nan, None
        with together(self._groups.peers):
            if isinstance(truth, Sized) and len(truth) <= estimate.window:
                raise ValueError(f"truth has {len(truth)} states, but there are more windows")
            state = truth(estimate.time) if callable(truth) else truth[estimate.window]
            column = setup.model.unwrap(state)[:, None]
        return estimate.error(state), setup.l2(setup.spread_of(column))


def _interval(name: str, value: int | None) -> int | None:
    return None if value is None else checks.whole(name, value, 1)
