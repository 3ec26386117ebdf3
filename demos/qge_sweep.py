"""Do many twin experiments on one problem, each of them once."""

import contextlib
import hashlib
import time
import warnings
from dataclasses import astuple, dataclass
from datetime import timedelta
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.parallel import together
from dolfinx_enkf.stored_files import replacing
from qge_arb_ml import make_filter, make_problem, readings
from qge_options import Options
from qge_truth import Truth

world = MPI.COMM_WORLD
LOST = 10.0  # a run is stopped when its error is this many times the truth's norm
COLUMNS = ["window", "time", "error", "spread", "basis_size", "seconds", "full_order_steps"]
# First guesses for the expected time, which is then corrected by the runs that have finished.
WINDOW_SECONDS, REDUCED_MEMBER_SECONDS = 0.03, 4e-4


@dataclass(frozen=True)
class Line:
    """One realisation of one line of a figure."""

    panel: str
    label: str
    options: Options

    @property
    def members(self) -> str:
        """The sizes of the levels, such as ``48+1200``."""
        reduced = () if self.options.filter == "enkf" else self.options.ancillary
        return "+".join(map(str, (self.options.principal, *reduced)))


class Sweep:
    """The runs behind some lines, which share a mesh, sensors and times.

    Each run has a folder that is named by its options. It is finished when it holds
    ``outcome.txt``, which says ``finished`` or why the run was stopped.
    """

    def __init__(self, lines: list[Line], folder: Path) -> None:
        self.lines, self._root = lines, folder

    def folder(self, options: Options) -> Path:
        """Return where a run is kept."""
        digest = hashlib.sha256(repr(astuple(options)).encode()).hexdigest()[:12]
        return self._root / f"{options.filter}-{options.surrogate}-{options.prior}-{digest}"

    def run(self) -> None:
        """Do the runs that are not finished. Call it on all ranks."""
        runs = list(dict.fromkeys(line.options for line in self.lines))
        left = world.bcast([run for run in runs if not self._is_finished(run)])
        _say(f"{len(runs)} runs, of which {len(runs) - len(left)} are finished")
        if not left:
            return
        model, sensors = make_problem(left[0])
        truth, times = Truth(model), set(left[0].times)
        if any(run.prior == "invariant" or run.surrogate == "fixed" for run in left):
            times.update(left[0].late_times)
        member = _seconds_per_window(model, 16)
        guesses = np.array([_guess(run, member) for run in left])
        spin_up = truth.missing(times) * _seconds_per_window(model, 1)
        _say(f"Expected time: roughly {_clock(spin_up + guesses.sum())} on {world.size} rank(s)")
        truth.prepare(times)

        began = time.perf_counter()
        for done, options in enumerate(left, start=1):
            outcome = self._run(options, make_filter(options, model, sensors, truth), truth)
            self._finish(self.folder(options), outcome)
            rest = (time.perf_counter() - began) * guesses[done:].sum() / guesses[:done].sum()
            _say(f"{done}/{len(left)} {self.folder(options).name}: {outcome}; {_clock(rest)} left")

    def history(self) -> pd.DataFrame:
        """Return a row for each line, realisation and window."""
        frames = []
        for line in self.lines:
            folder = self.folder(line.options)
            names = {"panel": line.panel, "label": line.label, "members": line.members}
            lost = (folder / "outcome.txt").read_text("utf-8") != "finished"
            about = names | {"seed": line.options.seed, "lost": lost}
            rows = pd.read_csv(folder / "history.csv")
            frames.append(rows.assign(**about)[[*about, *COLUMNS]])
        return pd.concat(frames, ignore_index=True)

    def _is_finished(self, options: Options) -> bool:
        folder = self.folder(options)
        return (folder / "outcome.txt").exists() and (folder / "history.csv").exists()

    def _run(self, options: Options, enkf: da.Filter, truth: Truth) -> str:
        interrupted = world.bcast(any(self.folder(options).glob("checkpoint*.h5")))
        run = da.record(
            enkf,
            readings(options, enkf.sensors, truth),
            self.folder(options),
            truth=truth,
            total=options.windows,
            fields_every=None,
            resume=interrupted,
            overwrite=not interrupted,
            settings=options.settings(),
            progress=None if options.windows > 100 else "off",
        )
        with warnings.catch_warnings(), contextlib.closing(run):
            warnings.simplefilter("ignore", da.DivergenceWarning)  # the figures show it
            try:
                for estimate in run:
                    state = truth(estimate.time)
                    if world.bcast(estimate.error(state) > LOST * enkf.model.norm(state)):
                        return f"lost, with an error above {LOST:g} in window {estimate.window}"
            except da.ConvergenceError as error:
                return f"lost: {error}"
        return "finished"

    def _finish(self, folder: Path, outcome: str) -> None:
        with together(world):
            if world.rank == 0:
                with replacing(folder / "outcome.txt") as partial:
                    partial.write_text(outcome, "utf-8")
                for large in [*folder.glob("checkpoint*.h5"), *folder.glob("readings.csv")]:
                    large.unlink()  # over hundreds of runs, they would fill a disk


def _seconds_per_window(model: da.Model, members: int) -> float:
    """Time one window of full-order steps, per member, after one to warm up."""
    block = np.tile(model.unwrap(qge.stationary_state(model))[:, None], members)
    for _ in range(2):
        began = time.perf_counter()
        *_, block = model.steps(block, model.times(0, 1))
    return (time.perf_counter() - began) / members


def _guess(options: Options, full_order_member: float) -> float:
    other = full_order_member if options.surrogate == "full" else REDUCED_MEMBER_SECONDS
    if options.filter == "enkf":
        members = options.principal * other
    else:
        members = options.principal * (full_order_member + other) + sum(options.ancillary) * other
    return options.windows * (WINDOW_SECONDS + members / world.size)


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))


def _say(text: str) -> None:
    if world.rank == 0:
        print(text, flush=True)
