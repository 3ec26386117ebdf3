"""The demo's twin experiment, as the benchmarks use it."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_enkf as da

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from qge_arb_ml import make_filter, make_problem, readings
from support.options import Options
from support.plain import race
from support.truth import Truth, sleep_until_all_arrive

__all__ = [
    "Options",
    "Twin",
    "core_seconds",
    "launch",
    "make_problem",
    "race",
    "sleep_until_all_arrive",
]

MPIRUN = shutil.which("mpirun", path=str(Path(sys.executable).parent)) or "mpirun"


class Twin:
    """The demo's filter and data for some options. The data are made before anything is timed."""

    def __init__(self, options: Options, ranks_per_member: int = 1) -> None:
        self.model, self.sensors = make_problem(options, ranks_per_member)
        self.options = options
        self.truth = Truth(self.model)
        self.truth.prepare(options.times)
        self.filter = make_filter(options, self.model, self.sensors, self.truth)
        self.data = list(readings(options, self.sensors, self.truth))

    def run(self, start: Path | None = None) -> Iterator[da.Estimate]:
        """Assimilate the data, or those after the checkpoint in the demo's folder ``start``."""
        state = start and da.read_checkpoint(start / "checkpoint.h5", self.filter)
        MPI.COMM_WORLD.Barrier()
        return self.filter.assimilate(self.data, start=state, keep_members=False)


def launch(script: str, ranks: int, *arguments: object) -> dict[str, float]:
    """Run a script in an MPI job of its own, and return the JSON that it prints."""
    command = [MPIRUN, "-n", str(ranks), sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def core_seconds(estimates: Iterator[da.Estimate]) -> tuple[np.ndarray, list[da.Estimate]]:
    """Return the processor time of each window, and the estimates."""
    clock = [time.process_time()]
    kept = []
    for estimate in estimates:
        kept.append(estimate)
        clock.append(time.process_time())
    return np.diff(clock), kept
