"""Count a settled window's collectives and bytes, and the work that does not shrink with ranks.

    python demos/qge_arb_ml.py --windows 401 --out results/settled
    python benchmarks/communication.py results/settled 1 2 8 32 1x2

A layout is a number of groups, or groups x ranks per member. Work is processor time outside our
MPI calls, so it can be measured with more ranks than cores. Calls within a group that
shares a mesh are not counted, and their waiting counts as work.
"""

import argparse
import json
import os
import pickle
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
import pandas as pd

import dolfinx_enkf as da
from dolfinx_enkf import stages
from twin import Options, Twin, launch

BUFFERS = ("Allreduce", "Allgather", "Allgatherv", "Alltoallv", "Reduce")
OBJECTS = ("allreduce", "allgather", "bcast")
tally: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    """A communicator that counts the collective calls made on it."""


def counted(name: str) -> Callable[..., Any]:
    def method(self: MPI.Intracomm, *arguments: Any, **options: Any) -> Any:
        began = time.thread_time()
        result = getattr(MPI.Intracomm, name)(self, *arguments, **options)
        if name in OBJECTS:  # what arrives is the result
            size = len(pickle.dumps(result))
        else:
            buffer = arguments[1][0] if isinstance(arguments[1], tuple) else arguments[1]
            size = getattr(buffer, "nbytes", 0)
        if self.size > 1:
            tally["collectives"] += 1
            tally["MB, all-to-all" if name == "Alltoallv" else "MB, others"] += size / 1e6
        tally["waited"] += time.thread_time() - began
        return result

    return method


def measure(start: Path, windows: int, ranks_per_member: int) -> None:
    """Go on from a run of the demo, and print the figures for one window as JSON."""
    for name in (*BUFFERS, *OBJECTS):
        setattr(CountingComm, name, counted(name))
    world, history = MPI.COMM_WORLD, da.read_history(start)
    cells = json.loads(history.attrs["settings"])["settings"]["cells"]
    options = Options(cells=cells, spin_up=int(history.time[-1]) + 1, windows=windows + 2)
    twin = Twin(options, ranks_per_member)
    problem = twin.model, twin.sensors, twin.filter.prior
    twin.filter = da.MultilevelEnKF(*problem, members=(48, 1200), comm=CountingComm(world))
    run = twin.run(start)
    next(run), next(run)  # these also build what later windows reuse
    tally.clear()
    clock = SimpleNamespace(perf_counter=lambda: time.thread_time() - tally["waited"])
    with mock.patch.object(stages, "time", clock):
        estimates = list(run)
    del tally["waited"]
    figures = {name: count / windows for name, count in tally.items()}
    mine = [[1e3 * e.stage_seconds[name] for name in stages.NAMES] for e in estimates]
    work = np.array(world.allgather(np.mean(mine, axis=0)))  # by rank and stage
    figures |= {f"ms, {name}": ms for name, ms in zip(stages.NAMES, work.max(axis=0), strict=True)}
    figures |= {"ms, busiest rank": work.sum(axis=1).max(), "ms, mean rank": work.sum() / len(work)}
    if world.rank == 0:
        print(json.dumps(figures | {"basis": estimates[-1].basis_size}))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("start", type=Path, help="the --out folder of a run of the demo")
    parser.add_argument("layouts", nargs="*", default=["1", "2", "8", "32", "1x2"])
    parser.add_argument("--windows", type=int, default=5, help="to average over")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        return measure(flags.start, flags.windows, flags.measure)
    table = {}
    for layout in flags.layouts:
        groups, per_member = map(int, f"{layout}x1".split("x")[:2])
        ranks, arguments = groups * per_member, [flags.start, "--windows", flags.windows]
        crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > (os.cpu_count() or 1) else {}
        with mock.patch.dict(os.environ, crowded):
            table[layout] = launch(__file__, ranks, *arguments, "--measure", per_member)
    print(pd.DataFrame(table).fillna(0).round(1).to_string())


if __name__ == "__main__":
    main()
