"""Do many twin experiments, each of them once, with the ranks sharing out the runs."""

import contextlib
import functools
import hashlib
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd

import dolfinx_enkf as da
from dolfinx_enkf.models import qge
from dolfinx_enkf.parallel import together
from dolfinx_enkf.storage.files import replacing
from qge_arb_ml import make_filter, make_problem, readings
from support.options import Options
from support.plain import PlainLoop
from support.truth import Truth, sleep_until_all_arrive

world = MPI.COMM_WORLD
LOST = 5.0  # times the truth's norm: an error that stops a run, before its steps take minutes
COSTS = ["seconds", "full_order_steps", "plain_steps"]
COLUMNS = ["window", "time", "error", "spread", "basis_size", *COSTS]
# For the expected time: costs in units of one full-order member's window.
WINDOW_COST = 50
MEMBER_COSTS = {"full": 1.0, "fixed": 3.0, "adaptive": 12.0, "memoryless": 0.2}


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
    """The runs behind some lines.

    Each run has a folder that is named by its options, other than the number of windows: a longer
    run goes on from a shorter one. ``outcome.txt`` says ``finished``, or why the run was stopped.

    Args:
        lines: The lines. Equal runs are done once.
        folder: Where the runs are kept.
        ranks_per_run: The size of a team of ranks. A team that is free takes the longest run left.
    """

    def __init__(self, lines: list[Line], folder: Path, ranks_per_run: int = 1) -> None:
        self.lines = lines
        self._root = folder
        self._team = da.split(world, ranks_per_run)

    def folder(self, options: Options) -> Path:
        """Return where a run is kept."""
        digest = hashlib.sha256(repr(options.settings()).encode()).hexdigest()[:12]
        return self._root / f"{options.filter}-{options.surrogate}-{options.prior}-{digest}"

    def run(self) -> None:
        """Do the runs that are not finished. Call it on all ranks."""
        runs = list(dict.fromkeys(line.options for line in self.lines))
        left = world.bcast([run for run in runs if not self._is_finished(run)])
        if world.rank == 0:
            print(f"{len(runs)} runs, of which {len(runs) - len(left)} are finished", flush=True)
        if not left:
            return
        left.sort(key=_cost, reverse=True)
        self._announce(left)
        with self._tickets() as tickets:
            for number, options in enumerate(left, start=1):
                if self._team.bcast(self._team.rank == 0 and _take(tickets / str(number))):
                    self._finish(options, self._run(options), f"{number}/{len(left)}")

    def history(self) -> pd.DataFrame:
        """Return a row for each line, realisation and window so far.

        Seconds are processor time. Plain steps are the cost if a full-order step took as long as a
        plain DOLFINx loop's: those steps, and all other work in units of that time.
        """
        frames = []
        for line in self.lines:
            folder = self.folder(line.options)
            if not (folder / "cost.csv").exists():
                continue
            names = {"panel": line.panel, "label": line.label, "members": line.members}
            rows = pd.read_csv(folder / "history.csv", nrows=line.options.windows)
            lost = _was_stopped(folder) and len(rows) < line.options.windows
            about = names | {"seed": line.options.seed, "lost": lost}
            cost = pd.read_csv(folder / "cost.csv", names=["window", "seconds"])
            full_order = rows.seconds_full_order / rows.seconds
            rows["seconds"] = rows.window.map(cost.groupby("window").seconds.last())
            others = rows.seconds * (1 - full_order)
            rows["plain_steps"] = rows.full_order_steps + others / _plain_seconds(
                line.options.cells
            )
            frames.append(rows.assign(**about)[[*about, *COLUMNS]])
        if not frames:
            raise SystemExit(f"{self._root} holds none of these runs")
        return pd.concat(frames, ignore_index=True)

    def _is_finished(self, options: Options) -> bool:
        folder = self.folder(options)
        if not all((folder / name).exists() for name in ("outcome.txt", "history.csv", "cost.csv")):
            return False
        return _was_stopped(folder) or len(pd.read_csv(folder / "history.csv")) >= options.windows

    def _announce(self, runs: list[Options]) -> None:
        """Print the expected time, for runs that are sorted with the longest first."""
        _, truth = self._problem(runs[0])
        unit = _seconds_per_window(truth.model, 16)
        times = set(runs[0].times)
        if any(run.learns_from_late_flow for run in runs):
            times.update(runs[0].late_times)
        spin_up = truth.missing(times) * _seconds_per_window(truth.model, 1)
        work = max(sum(map(_cost, runs)) / world.size, _cost(runs[0]) / self._team.size)
        if world.rank == 0:
            expected = timedelta(seconds=round(spin_up + unit * work))
            print(f"Expected time: roughly {expected} on {world.size} rank(s)", flush=True)

    @contextlib.contextmanager
    def _tickets(self) -> Iterator[Path]:
        """Yield an empty folder in which the teams mark the runs that they have taken."""
        with contextlib.ExitStack() as stack:
            path = None
            with together(world):
                if world.rank == 0:
                    self._root.mkdir(exist_ok=True)
                    made = tempfile.TemporaryDirectory(prefix="taken-", dir=self._root)
                    path = Path(stack.enter_context(made))
            yield world.bcast(path)
            sleep_until_all_arrive(world)

    def _problem(self, options: Options) -> tuple[da.Sensors, Truth]:
        fields = {name: getattr(options, name) for name in ("cells", "sensors", "noise", "reading")}
        model, sensors = _shared_problem(Options(**fields))
        return sensors, Truth(model, self._team, forcing=options.choices.forcing)

    def _run(self, options: Options) -> str:
        """Do a run, or the rest of one, and return its outcome."""
        (sensors, truth) = self._problem(options)
        folder = self.folder(options)
        team = self._team
        truth.prepare(options.times)
        interrupted = team.bcast(any(folder.glob("checkpoint*.h5")))
        run = da.record(
            make_filter(options, truth.model, sensors, truth),
            readings(options, sensors, truth),
            folder,
            truth=truth,
            total=options.windows,
            fields_every=None,
            resume=interrupted,
            overwrite=not interrupted,
            settings=options.settings(),
            progress="off",
        )
        with warnings.catch_warnings(), contextlib.closing(run):
            warnings.simplefilter("ignore", da.DivergenceWarning)  # the figures show it
            try:
                for estimate in self._timed(run, folder / "cost.csv"):
                    state = truth(estimate.time)
                    if team.bcast(estimate.error(state) > LOST * truth.model.norm(state)):
                        return f"lost, with an error above {LOST:g} in window {estimate.window}"
            except da.ConvergenceError as error:
                return f"lost: {error}"
        return "finished"

    def _timed(self, estimates: Iterator[da.Estimate], path: Path) -> Iterator[da.Estimate]:
        """Note each window's processor time, which other jobs distort less than the wall time."""
        began = time.process_time()
        for estimate in estimates:
            seconds = self._team.allreduce(time.process_time() - began)
            if self._team.rank == 0:
                with path.open("a", encoding="utf-8") as file:
                    file.write(f"{estimate.window},{seconds:.6f}\n")
            yield estimate
            began = time.process_time()

    def _finish(self, options: Options, outcome: str, place: str) -> None:
        folder = self.folder(options)
        with together(self._team):
            if self._team.rank == 0:
                with replacing(folder / "outcome.txt") as partial:
                    partial.write_text(outcome, "utf-8")
                (folder / "readings.csv").unlink(missing_ok=True)  # hundreds would fill a disk
                print(f"{place} {folder.name}: {outcome}", flush=True)


_shared_problem = functools.cache(make_problem)


def _was_stopped(folder: Path) -> bool:
    outcome = folder / "outcome.txt"
    return outcome.exists() and outcome.read_text("utf-8") != "finished"


def _take(ticket: Path) -> bool:
    """Tell whether this rank is the first to ask. Only one can make a folder."""
    try:
        ticket.mkdir()
    except FileExistsError:
        return False
    return True


def _seconds_per_window(model: da.Model, members: int) -> float:
    """Time one window of full-order steps, per member, after one to warm up."""
    block = np.tile(model.unwrap(qge.stationary_state(model))[:, None], members)
    for _ in range(2):
        began = time.perf_counter()
        *_, block = model.steps(block, model.times(0, 1))
    return (time.perf_counter() - began) / members


@functools.cache
def _plain_seconds(cells: int) -> float:
    """Time one step of one member in a plain DOLFINx loop."""
    model = qge.model(qge.graded_square(MPI.COMM_SELF, cells))
    loop = PlainLoop(model)
    state = loop.advance(qge.stationary_state(model), 1)
    began = time.process_time()
    loop.advance(state, 20)
    return (time.process_time() - began) / 20


def _cost(options: Options) -> float:
    other = MEMBER_COSTS[options.surrogate]
    if options.surrogate == "adaptive":
        other /= options.windows**0.5  # the basis shrinks as the run goes on
    if options.filter == "enkf":
        members = options.principal * other
    else:
        members = options.principal * (1 + other) + sum(options.ancillary) * other
    return options.windows * (WINDOW_COST + members)
